//! Attempts to lose data. Each is quick and has a fixed seed, unless `scripts/torture` asks for more.

mod corruption;
mod crashes;
mod faults;
mod filesystem;
mod fixture;
mod fuzz_targets;
mod io_errors;
mod parsers;
mod scale;
mod soak;

fn is_long() -> bool {
    std::env::var_os("PGTHAW_TORTURE").is_some()
}

fn effort<T>(quick: T, long: T) -> T {
    if is_long() { long } else { quick }
}

fn number_in(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect(variable))
}

fn rng() -> fastrand::Rng {
    fastrand::Rng::with_seed(number_in("PGTHAW_SEED").unwrap_or(1))
}

/// A line for the report of `scripts/torture`.
fn report(line: std::fmt::Arguments<'_>) {
    println!("\ncount: {line}");
}
