//! How `pg_hba.conf`, `pg_ident.conf` and `pg_hosts.conf` refer to other files.
//!
//! A line may be an include directive, from version 16 on. And any unquoted word that begins with `@` stands for the
//! words in a file. A relative path starts from the directory of the file in which it is written.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `include` or `include_if_exists`.
    Lines,
    /// `include_dir`: the lines of each `*.conf` in a directory.
    Directory,
    /// `@file`.
    Words,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Reference {
    pub kind: Kind,
    pub path: Vec<u8>,
    /// The part of the line that the contents take the place of.
    pub span: Range<usize>,
}

/// Where the words of a line are, with their quotes. Spaces and commas separate them, and `#` begins a comment.
pub fn words(line: &[u8]) -> Vec<Range<usize>> {
    let mut words = Vec::new();
    let mut start = None;
    let mut is_quoted = false;
    for (at, byte) in line.iter().chain(b"\n").enumerate() {
        is_quoted ^= *byte == b'"';
        let is_over = at == line.len() || *byte == b'#' && !is_quoted;
        if is_over || !is_quoted && (byte.is_ascii_whitespace() || *byte == b',') {
            words.extend(start.take().map(|start| start..at));
        } else {
            start.get_or_insert(at);
        }
        if is_over {
            break;
        }
    }
    words
}

fn unquoted(word: &[u8]) -> Vec<u8> {
    word.iter().copied().filter(|byte| *byte != b'"').collect()
}

/// The words of a line that are absolute paths, as those of certificates are in `pg_hosts.conf`, without their quotes.
pub fn absolute_paths(line: &[u8]) -> Vec<(Range<usize>, Vec<u8>)> {
    let words = words(line).into_iter().map(|span| (span.clone(), unquoted(&line[span])));
    words.filter(|(_, word)| word.starts_with(b"/")).collect()
}

pub fn references(line: &[u8]) -> Vec<Reference> {
    let words = words(line);
    if let [directive, path] = &words[..] {
        let kind = match &line[directive.clone()] {
            b"include" | b"include_if_exists" => Some(Kind::Lines),
            b"include_dir" => Some(Kind::Directory),
            _ => None,
        };
        if let Some(kind) = kind {
            let span = directive.start..path.end;
            return vec![Reference { kind, path: unquoted(&line[path.clone()]), span }];
        }
    }
    let lists = words.into_iter().filter(|span| span.len() > 1 && line[span.start] == b'@');
    lists
        .map(|span| Reference { kind: Kind::Words, path: unquoted(&line[span.start + 1..span.end]), span })
        .collect()
}

#[test]
fn includes_and_lists_are_found_outside_quotes_and_comments() {
    let found = |line: &str| -> Vec<(Kind, String)> {
        let describe = |reference: Reference| (reference.kind, String::from_utf8(reference.path).unwrap());
        references(line.as_bytes()).into_iter().map(describe).collect()
    };
    assert_eq!(found("include_dir \"more rules\" # @no"), [(Kind::Directory, "more rules".into())]);
    let lists = [(Kind::Words, "dbs".into()), (Kind::Words, "/users".into())];
    assert_eq!(found("local a,@dbs \"@no\",@/users trust"), lists);
    assert_eq!(found("# include x"), []);
}
