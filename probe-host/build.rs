//! Compiles the log's variadic functions, which stable Rust cannot define.

fn main() {
    println!("cargo::rerun-if-changed=src/log.c");
    cc::Build::new().file("src/log.c").compile("probe_log");
}
