//! Samples, and the Markdown table that they end up in.

use crate::data::Bench;

#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn push(&mut self, sample: f64) {
        self.0.push(sample);
        self.0.sort_by(f64::total_cmp);
    }

    pub fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }

    fn describe(&self, unit: &str) -> String {
        let number =
            |value: f64| format!("{value:.*}", if value < 10.0 { 2 } else { usize::from(value < 100.0) });
        let (least, most) = (self.0[0], self.0[self.0.len() - 1]);
        let spread = if number(least) == number(most) {
            String::new()
        } else {
            format!(" ({}–{})", number(least), number(most))
        };
        format!("{} {unit}{spread}", number(self.median()))
    }
}

impl From<f64> for Samples {
    fn from(sample: f64) -> Self {
        Self(vec![sample])
    }
}

#[derive(Clone, Copy)]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
    None,
}

pub fn heading(bench: &Bench<'_>) {
    let machine = bench.world.ok(
        "echo \"$(nproc) cores of $(sed -n 's/^model name.*: //p' /proc/cpuinfo | head -1), \
         $(free -g | awk '/^Mem/ {print $2}') GiB, Linux $(uname -r | cut -d- -f1); $(postgres -V); $(/usr/bin/pgbackrest version)\"",
    );
    println!(
        "{machine}; {} of data; {} runs",
        bench.source.sql("SELECT pg_size_pretty(pg_database_size('postgres'))"),
        bench.runs
    );
    columns();
}

pub fn columns() {
    println!("\n| What | pgthaw | Against | Its result | Ratio | Goal |\n|---|---|---|---|---|---|");
}

pub fn row(what: &str, ours: &Samples, (against, theirs): (&str, &Samples), unit: &str, goal: Goal) {
    let ratio = ours.median() / theirs.median();
    let goal = match goal {
        Goal::AtMost(most) => format!("≤ {most}{}", if ratio > most { ", missed" } else { "" }),
        Goal::AtLeast(least) => format!("≥ {least}{}", if ratio < least { ", missed" } else { "" }),
        Goal::None => String::new(),
    };
    let digits = if ratio < 0.1 { 3 } else { 2 };
    println!(
        "| {what} | {} | {against} | {} | {ratio:.digits$} | {goal} |",
        ours.describe(unit),
        theirs.describe(unit)
    );
}
