//! The benchmark behind `scripts/bench`. Each comparison runs its sides in turn, several times, and reports
//! medians, spread and ratios.

mod archive;
mod data;
mod engine;
#[path = "../tests/harness/mod.rs"]
#[expect(dead_code, reason = "the benchmark needs only part of the tests' harness")]
mod harness;
mod limits;
mod mount;
mod remote;
mod replay;
mod report;
mod scale;

use clap::{Parser, ValueEnum};

use crate::data::Bench;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Group {
    Archive,
    Engine,
    Limits,
    Mount,
    Remote,
    Replay,
    Scale,
}

#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Options {
    /// The size of the data set: 1 is about 1.6 GB
    #[arg(long, default_value = "1")]
    size: f64,
    /// How many times each side runs
    #[arg(long, default_value = "5")]
    runs: usize,
    /// How long each pgbench run lasts
    #[arg(long, default_value = "4")]
    seconds: u32,
    /// What to measure [default: everything]
    #[arg(value_enum)]
    groups: Vec<Group>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let options = Options::parse();
    let wants = |group| options.groups.is_empty() || options.groups.contains(&group);
    if options.groups == [Group::Limits] {
        report::columns();
    } else {
        on_the_data_set(&options, wants);
    }
    if wants(Group::Limits) {
        limits::measure(options.runs);
    }
}

fn on_the_data_set(options: &Options, wants: impl Fn(Group) -> bool) {
    let world = harness::World::new(15);
    let is_large = wants(Group::Scale) || wants(Group::Replay);
    let needed = options.size * if is_large { 45.0 } else { 12.0 } + 8.0;
    let disk = nix::sys::statvfs::statvfs(world.root()).unwrap();
    let free = (disk.blocks_available() * disk.fragment_size()) as f64 / 1e9;
    assert!(free > needed, "this needs {needed:.0} GB in TMPDIR, which has {free:.0} GB free");

    let bench = Bench::load(&world, options.size, options.runs, options.seconds, wants(Group::Archive));
    bench.describe();
    report::columns();
    if wants(Group::Archive) {
        archive::measure(&bench);
    }
    bench.make_chains();
    if wants(Group::Mount) {
        mount::measure(&bench);
    }
    if wants(Group::Remote) {
        remote::measure(&bench);
    }
    if wants(Group::Engine) {
        engine::measure(&bench);
    }
    if wants(Group::Replay) {
        replay::measure(&bench, options.size);
    }
    if wants(Group::Scale) {
        scale::measure(&bench);
    }
}
