//! Builds the one C file, and exports the one function that plugins must find in the server.

fn main() {
    println!("cargo::rerun-if-changed=src/log.c");
    cc::Build::new()
        .file("src/log.c")
        .warnings_into_errors(true)
        .compile("log");
    println!("cargo::rustc-link-arg-bins=-Wl,--export-dynamic-symbol=pthread_create");
}
