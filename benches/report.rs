//! Samples, and the Markdown table that they end up in.

#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn push(&mut self, sample: f64) {
        self.0.push(sample);
        self.0.sort_by(f64::total_cmp);
    }

    fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }

    fn describe(&self, unit: &str) -> String {
        let number = |value: f64| match value {
            ..10.0 => format!("{value:.2}"),
            ..100.0 => format!("{value:.1}"),
            _ => format!("{value:.0}"),
        };
        let least = number(self.0[0]);
        let most = number(self.0[self.0.len() - 1]);
        let spread = if least == most { String::new() } else { format!(" ({least}–{most})") };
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
    let ours = ours.describe(unit);
    let theirs = theirs.describe(unit);
    println!("| {what} | {ours} | {against} | {theirs} | {ratio:.digits$} | {goal} |");
}

/// A row for a figure that must not exceed a fixed limit.
pub fn limit_row(what: &str, ours: &Samples, limit: f64, unit: &str) {
    row(what, ours, ("Limit", &limit.into()), unit, Goal::AtMost(1.0));
}
