//! A secret in a file. What counts as the secret is part of the format: catalogs are sealed with it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::{Error, Result};

const MAX_LEN: u64 = 1 << 20;

#[derive(Clone)]
pub struct KeyFile {
    path: PathBuf,
    secret: Vec<u8>,
}

fn without_decoration(line: &str) -> &str {
    let comment = line.match_indices('#').find(|(at, _)| line[..*at].ends_with(char::is_whitespace));
    let line = line[..comment.map_or(line.len(), |(at, _)| at)].trim_end();
    ['"', '\''].iter().find_map(|quote| line.strip_prefix(*quote)?.strip_suffix(*quote)).unwrap_or(line)
}

/// Text counts without what editors and people add to it. Anything else counts byte for byte.
fn secret_in(bytes: Vec<u8>) -> Vec<u8> {
    let Ok(text) = pgthaw_pgformat::text::decode(&bytes) else { return bytes };
    let is_one_word = text.split_whitespace().count() == 1;
    let is_comment = |line: &str| line.starts_with('#') && !is_one_word;
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !is_comment(line));
    lines.map(without_decoration).collect::<Vec<_>>().join("\n").into_bytes()
}

impl KeyFile {
    /// For a catalog's key.
    pub const MIN_LEN: usize = 32;

    pub fn read(path: &Path, min_len: usize) -> Result<Self> {
        let shown = path.display();
        let mut bytes = Vec::new();
        let len = File::open(path)
            .and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes))
            .map_err(|error| pgthaw_storage::Error::io("read the key file", &shown, error))?;
        let secret = secret_in(bytes);
        let fault = match len as u64 {
            len if len > MAX_LEN => format!("more than {MAX_LEN}"),
            _ if secret.len() < min_len => format!("fewer than {min_len}"),
            _ => return Ok(Self { path: path.into(), secret }),
        };
        let hint = "make a secret with `openssl rand -hex 32`";
        Err(Error::Invalid(format!("the key file {shown} holds {fault} bytes\nhint: {hint}")))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn secret(&self) -> &[u8] {
        &self.secret
    }
}

#[test]
fn a_secret_is_the_same_however_its_file_was_saved() {
    let utf16: Vec<u8> = "\u{feff}ab#cd\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let typed = ["ab#cd", "\u{feff} ab#cd \r\n\r\n", "# made today\n'ab#cd'\n", "\"ab#cd\"\t# ours\n#end"];
    for bytes in typed.map(Vec::from).into_iter().chain([utf16]) {
        assert_eq!(secret_in(bytes), b"ab#cd");
    }
    assert_eq!(secret_in(b"#abcd\n".into()), b"#abcd");
    assert_eq!(secret_in(b"# only a comment".into()), b"");
    assert_eq!(secret_in(b" \xff\x01\n".into()), b" \xff\x01\n");
}
