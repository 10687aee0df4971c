//! The manual. Start with the [guide], or with [migration] if you have code to move.
//!
//! These modules hold only text. The same pages are in the package's `docs` folder.

// A page is read both here and as a file, so it links to another by reference: `[text][scopes#resources]`,
// with `[scopes#resources]: scopes.md#resources` at its end. The definitions that `pages!` puts in front
// of the page win over those.

/// Each line has a module, its file, the headings that other pages link to, and what its code needs in
/// order to be tested.
macro_rules! pages {
    ($($name:ident $path:literal [$($anchor:literal),*] $(if $tested:meta)?;)*) => {
        #[cfg(not(doctest))]
        macro_rules! links {
            () => {
                concat!($(
                    "[", stringify!($name), "]: crate::manual::", stringify!($name), "\n",
                    $(
                        "[", stringify!($name), "#", $anchor, "]: ",
                        "crate::manual::", stringify!($name), "#", $anchor, "\n",
                    )*
                )* "\n")
            };
        }

        $(
            #[cfg_attr(not(doctest), doc = links!())]
            #[cfg_attr(any(not(doctest), all($($tested)?)), doc = include_str!($path))]
            pub mod $name {}
        )*

        #[cfg(test)]
        const PAGES: &[(&str, &str)] = &[$((stringify!($name), include_str!($path))),*];
    };
}

pages! {
    architecture "../docs/architecture.md" [];
    borrowing "../docs/borrowing.md" ["cleanup"];
    channels "../docs/channels.md" ["select", "waits-that-are-no-longer-polled", "what-is-safe-to-cancel", "what-to-take-from-other-crates"];
    debugging "../docs/debugging.md" ["dumps"];
    guarantees "../docs/guarantees.md" [];
    guide "../docs/guide.md" ["effects-among-futures"];
    hosts "../docs/hosts.md" ["a-whole-program", "code-that-is-not-send", "when-the-host-dies-first"] if all(feature = "tokio", feature = "tracing");
    interruption "../docs/interruption.md" ["where-a-value-can-be-dropped"];
    limits "../docs/limits.md" ["borrowing", "dumps", "testing", "the-deadlock-detector", "unpolled-waits"];
    migration "../MIGRATION.md" [] if feature = "tokio-util";
    performance "../docs/performance.md" [];
    pools "../docs/pools.md" [];
    scopes "../docs/scopes.md" ["bounding-cleanup", "races-timeouts-and-parallel-work", "resources"];
    // Its code needs axum and hyper, so the package `fibrant-integration` tests it.
    services "../docs/services.md" [] if any();
    // Its code needs async-stm, so the package `fibrant-integration` tests it too.
    stm "../docs/stm.md" [] if any();
    streams "../docs/streams.md" ["callbacks"];
    testing "../docs/testing.md" [];
    time "../docs/time.md" ["paused-tokio"] if feature = "tokio";
}

#[cfg(test)]
mod tests {
    use super::PAGES;

    /// Rustdoc takes a link to a file for a URL, and so does not warn that it leads nowhere.
    #[test]
    fn no_page_links_to_a_file_in_rustdoc() {
        for (page, text) in PAGES {
            for link in text.split("](").skip(1) {
                let target = link.split(')').next().unwrap_or(link);
                let is_file = target.contains(".md") || target.starts_with("../");
                assert!(
                    !is_file || target.contains("://"),
                    "{page}: link to {target} by reference"
                );
            }
            for line in text.lines().filter(|line| line.starts_with('[')) {
                let Some((label, _)) = line[1..].split_once("]: ") else { continue };
                let name = label.split('#').next().unwrap_or(label);
                if PAGES.iter().any(|(other, _)| *other == name) {
                    assert!(
                        links!().contains(&format!("[{label}]: ")),
                        "{page}: list {label} in `pages!`"
                    );
                }
            }
        }
    }
}
