//! Builds the C files, and exports the one function that plugins must find in the server.

fn main() {
    println!("cargo::rerun-if-changed=src/host/log.c");
    cc::Build::new()
        .file("src/host/log.c")
        .warnings_into_errors(true)
        .compile("log");
    println!("cargo::rerun-if-changed=src/sys/barrier.c");
    cc::Build::new()
        .file("src/sys/barrier.c")
        .flags(["-fno-asynchronous-unwind-tables", "-fno-unwind-tables"])
        .warnings_into_errors(true)
        .compile("barrier");
    println!("cargo::rustc-link-arg-bins=-Wl,--export-dynamic-symbol=pthread_create");
}
