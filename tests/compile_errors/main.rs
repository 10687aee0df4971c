//! What the compiler says about common mistakes.
//!
//! After a change to a message, run this with `TRYBUILD=overwrite` and read the difference.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// trybuild builds every dev-dependency of the package that it runs in once more. So
/// the test starts itself again in a package that depends on this crate alone.
#[test]
fn mistakes_get_readable_messages() {
    let package = Path::new(env!("CARGO_TARGET_TMPDIR")).join("mistakes");
    if env::var_os("CARGO_MANIFEST_DIR").is_some_and(|current| current == package) {
        let cases = Path::new(ROOT).join("tests/compile_errors/cases/*.rs");
        return trybuild::TestCases::new().compile_fail(cases);
    }
    let manifest = format!(
        "package = {{ name = 'mistakes', edition = '2024' }}
         workspace = {{}}
         dependencies.fibrant.path = {ROOT:?}"
    );
    fs::create_dir_all(package.join("src")).unwrap();
    fs::write(package.join("Cargo.toml"), manifest).unwrap();
    fs::write(package.join("src/lib.rs"), "").unwrap();
    let again = Command::new(env::current_exe().unwrap())
        .env("CARGO_MANIFEST_DIR", package)
        .output()
        .unwrap();
    assert!(again.status.success(), "{}", String::from_utf8_lossy(&again.stderr));
}
