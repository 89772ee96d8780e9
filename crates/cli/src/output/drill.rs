//! What `validate --start` has found in a database.

use pgthaw_clone::{Checked, Remarks};

use super::printable_lines;

fn summary(checked: &Checked) -> String {
    let Checked { tables, indexes, .. } = checked;
    let done = match &checked.without_amcheck {
        None => format!("{tables} tables and {indexes} indexes checked with amcheck"),
        Some(why) => format!("{tables} tables read, as {why}"),
    };
    match &checked.obstacle {
        Some(obstacle) if checked.damage.count > 0 => format!("FAILED; {obstacle}"),
        Some(obstacle) => format!("NOT CHECKED; {obstacle}"),
        None if checked.damage.count > 0 => format!("FAILED; {done}"),
        None if checked.unchecked.count > 0 => format!("INCOMPLETE; {done}"),
        None => format!("OK; {done}"),
    }
}

fn lines(label: &str, remarks: &Remarks) -> Vec<String> {
    let mut lines: Vec<String> = remarks.first.iter().map(|remark| format!("  {label}{remark}")).collect();
    if remarks.count > lines.len() {
        lines.push(format!("  {label}and {} more", remarks.count - lines.len()));
    }
    lines
}

pub fn report(checked: &Checked) -> String {
    let all = [
        vec![format!("database {}: {}", checked.database, summary(checked))],
        lines("", &checked.damage),
        lines("not checked: ", &checked.unchecked),
        lines("note: ", &checked.notes),
    ];
    printable_lines(all.concat())
}
