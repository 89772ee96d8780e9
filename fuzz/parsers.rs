//! Fuzzes the parser that `PGTHAW_FUZZ` names.

#![no_main]

#[path = "../tests/torture/fuzz_targets.rs"]
mod fuzz_targets;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let name = std::env::var("PGTHAW_FUZZ").expect("PGTHAW_FUZZ names the parser");
    let (_, target) = fuzz_targets::TARGETS.into_iter().find(|(known, _)| *known == name).expect("no such parser");
    fuzz_targets::run(target, input);
});
