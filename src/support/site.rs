//! Places in the user's source.

use std::panic::Location;

/// A place in the user's source.
pub(crate) type Site = &'static Location<'static>;

/// Whether `site` is worth showing.
///
/// A future that has no constructor, such as a `Fiber`, takes its site from whoever polls it. That may
/// be an adapter in this crate, in the standard library, in futures or in tokio.
pub(crate) fn is_in_user_code(site: Site) -> bool {
    let own_source = &file!()[..file!().len() - "support/site.rs".len()];
    let is_release_of = |directory: &str, name: &str| {
        directory.strip_prefix(name).is_some_and(|rest| rest.starts_with(char::is_numeric))
    };
    let directories = site.file().split(['/', '\\']);
    let is_adapter = directories.clone().zip(directories.skip(1)).any(|(directory, next)| {
        (directory, next) == ("library", "core")
            || ["futures-util-", "futures-lite-", "tokio-"]
                .iter()
                .any(|name| is_release_of(directory, name))
    });
    !is_adapter && !site.file().starts_with(own_source)
}
