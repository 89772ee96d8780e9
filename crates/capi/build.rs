fn main() {
    // The number changes only if programs linked against the library would break.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libpgprobackup.so.0");
    println!("cargo::rerun-if-changed=build.rs");
}
