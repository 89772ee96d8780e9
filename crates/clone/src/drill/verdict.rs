//! What an error in a check says about the backup.

use pgthaw_pgclient::Error;

pub(super) enum Verdict {
    Sound,
    /// An index that is in order, but could not be compared with its table, for this reason.
    SoundInItself(String),
    Damaged(Vec<String>),
    Unchecked(String),
}

/// A report has one line for each remark, so an error's hint joins its message.
pub(super) fn on_one_line(message: &str) -> String {
    message.replace("\nhint: ", "; ")
}

/// Whose fault an error is.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Blame {
    /// The server has found bytes that are wrong or missing.
    Data,
    /// This machine lacks a library, a locale or a feature.
    Machine,
    /// The server has run out of something, or has gone. Later checks would fare no better.
    Server,
    /// Wrong bytes can cause almost any error, and so can the application's functions.
    Unclear,
}

pub(super) fn blame(error: &Error) -> Blame {
    const CORRUPTED: [&str; 2] = ["XX001", "XX002"];
    let Error::Server { code, raised_in, .. } = error else { return Blame::Server };
    // A missing library has the same code as a missing data file, and messages may be translated.
    if raised_in == "dfmgr.c" || raised_in.starts_with("pg_locale") {
        return Blame::Machine;
    }
    match code.get(..2).unwrap_or_default() {
        _ if CORRUPTED.contains(&code.as_str()) => Blame::Data,
        // System errors: a file is missing or cannot be read.
        "58" => Blame::Data,
        // An unsupported feature, or a file such as a dictionary that the installation lacks.
        "0A" | "F0" => Blame::Machine,
        // Insufficient resources, or an intervention.
        "53" | "57" => Blame::Server,
        // A transaction's timeout.
        _ if code == "25P04" => Blame::Server,
        _ => Blame::Unclear,
    }
}

/// For an error outside any one check, where only the server's own catalogs are read. An internal error there, or
/// something that they name and that is not found, means that they are damaged.
pub(super) fn is_certain_damage(error: &Error) -> bool {
    match blame(error) {
        Blame::Data => true,
        Blame::Unclear => matches!(error.server_code(), Some("XX000" | "42704" | "3D000")),
        Blame::Machine | Blame::Server => false,
    }
}

#[test]
fn a_missing_file_is_damage_unless_it_is_a_library() {
    let error = |code: &str, file: &str| Error::Server {
        code: code.into(),
        message: String::new(),
        raised_in: file.into(),
    };
    assert_eq!(blame(&error("58P01", "md.c")), Blame::Data);
    assert_eq!(blame(&error("58P01", "dfmgr.c")), Blame::Machine);
    assert_eq!(blame(&error("XX000", "pg_locale_icu.c")), Blame::Machine);
    assert_eq!(blame(&error("53100", "md.c")), Blame::Server);
    assert_eq!(blame(&error("42883", "parse_func.c")), Blame::Unclear);
}
