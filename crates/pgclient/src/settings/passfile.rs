//! `.pgpass`: lines of `host:port:database:user:password`, where the first four may be `*`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

pub(super) fn look_up(path: &Path, wanted: [&str; 4]) -> Option<Vec<u8>> {
    if std::fs::metadata(path).ok()?.permissions().mode() & 0o077 != 0 {
        let shown = path.display();
        tracing::warn!("ignoring the password file {shown}: others can access it; run chmod 600 on it");
        return None;
    }
    find(&std::fs::read(path).ok()?, wanted)
}

fn find(file: &[u8], wanted: [&str; 4]) -> Option<Vec<u8>> {
    let file = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
    let lines = file.split(|byte| matches!(byte, b'\n' | b'\r'));
    lines.filter(|line| !line.starts_with(b"#")).find_map(|mut line| {
        for value in wanted {
            let any = line.starts_with(b"*:");
            if take_field(&mut line) != value.as_bytes() && !any {
                return None;
            }
        }
        Some(take_field(&mut line))
    })
}

fn take_field(line: &mut &[u8]) -> Vec<u8> {
    let mut field = Vec::new();
    while let Some(byte) = line.split_off_first() {
        match byte {
            b':' => break,
            b'\\' => field.push(*line.split_off_first().unwrap_or(byte)),
            _ => field.push(*byte),
        }
    }
    field
}

#[test]
fn the_first_matching_line_wins() {
    let file = b"# c\r\nh:1:replication:u:stream\r\n\\:\\:1:*:*:u:a\\:b\\\\\n*:*:*:u:last";
    assert_eq!(find(file, ["h", "1", "replication", "u"]).unwrap(), b"stream");
    assert_eq!(find(file, ["::1", "1", "d", "u"]).unwrap(), b"a:b\\");
    assert_eq!(find(file, ["h", "1", "d", "u"]).unwrap(), b"last");
    assert_eq!(find(file, ["h", "1", "d", "other"]), None);
}
