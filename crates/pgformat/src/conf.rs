//! The syntax of `postgresql.conf`: one `name [=] value` a line, with `#` comments.

/// What one line of a configuration file says.
#[derive(Debug, PartialEq, Eq)]
pub enum Line {
    /// Nothing, or only a comment.
    Blank,
    /// The name is in lower case, as the server compares it. Values are bytes: files have no encoding.
    Setting { name: String, value: Vec<u8> },
    /// The server would refuse to start with it.
    Invalid,
}

impl Line {
    pub fn parse(line: &[u8]) -> Line {
        let line = line.trim_ascii();
        if is_blank_or_comment(line) {
            return Line::Blank;
        }
        let is_name = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | 0x80..);
        let (name, rest) = line.split_at(line.iter().take_while(is_name).count());
        let rest = rest.trim_ascii_start();
        let rest = rest.strip_prefix(b"=").unwrap_or(rest).trim_ascii_start();
        let parsed = match rest.strip_prefix(b"'") {
            Some(quoted) => unquote(quoted),
            None => bare_word(rest),
        };
        match parsed {
            Some((value, rest)) if !name.is_empty() && is_blank_or_comment(rest.trim_ascii()) => {
                Line::Setting { name: String::from_utf8_lossy(name).to_ascii_lowercase(), value }
            }
            _ => Line::Invalid,
        }
    }
}

fn is_blank_or_comment(rest: &[u8]) -> bool {
    rest.first().is_none_or(|byte| *byte == b'#')
}

/// Reads a value that has no quotes, and returns it and what follows it.
fn bare_word(text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let is_word = |byte: &&u8| !byte.is_ascii_whitespace() && !matches!(byte, b'#' | b'\'' | b'=');
    let (word, rest) = text.split_at(text.iter().take_while(is_word).count());
    if word.is_empty() { None } else { Some((word.to_vec(), rest)) }
}

/// Reads up to the closing quote, and returns the value and what follows it.
fn unquote(mut rest: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut value = Vec::new();
    loop {
        let (byte, used) = match rest {
            [] => return None,
            [b'\'', b'\'', ..] => (b'\'', 2),
            [b'\'', after @ ..] => return Some((value, after)),
            [b'\\', b'0'..=b'7', ..] => {
                let digits = rest[1..].iter().take(3).take_while(|digit| matches!(digit, b'0'..=b'7'));
                digits.fold((0u8, 1), |(byte, used), digit| (byte.wrapping_mul(8) | (digit - b'0'), used + 1))
            }
            [b'\\', b'b', ..] => (8, 2),
            [b'\\', b'f', ..] => (12, 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', other, ..] => (*other, 2),
            [other, ..] => (*other, 1),
        };
        value.push(byte);
        rest = &rest[used..];
    }
}

/// A whole line that gives `name` exactly this value.
pub fn setting_line(name: &str, value: &[u8]) -> Vec<u8> {
    let mut line = format!("{name} = '").into_bytes();
    for byte in value {
        match byte {
            b'\'' => line.extend(b"''"),
            b'\\' => line.extend(b"\\\\"),
            b'\n' => line.extend(b"\\n"),
            b'\r' => line.extend(b"\\r"),
            other => line.push(*other),
        }
    }
    line.extend(b"'\n");
    line
}

/// A Boolean as the server reads one, unambiguous prefixes included.
pub fn parse_bool(value: &str) -> Option<bool> {
    let value = value.trim().to_ascii_lowercase();
    let abbreviates = |word: &str| !value.is_empty() && word.starts_with(&value);
    match &*value {
        "on" | "1" => Some(true),
        "of" | "off" | "0" => Some(false),
        _ if abbreviates("true") || abbreviates("yes") => Some(true),
        _ if abbreviates("false") || abbreviates("no") => Some(false),
        _ => None,
    }
}

/// An amount of memory in bytes; a bare number counts in `default_unit`.
pub fn parse_memory(value: &str, default_unit: u64) -> Option<u64> {
    let value = value.trim();
    let (number, unit) = value.split_at(value.find(char::is_alphabetic).unwrap_or(value.len()));
    let unit = match unit {
        "" => default_unit,
        "B" => 1,
        "kB" => 1 << 10,
        "MB" => 1 << 20,
        "GB" => 1 << 30,
        "TB" => 1 << 40,
        _ => return None,
    };
    let number: f64 = number.trim().parse().ok()?;
    (number >= 0.0).then_some((number * unit as f64) as u64)
}

/// The items of a comma-separated list, without their double quotes.
pub fn parse_list(value: &str) -> Vec<String> {
    let mut quoted = false;
    let items = value.split(|c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    });
    items.map(|item| item.trim().trim_matches('"').to_owned()).filter(|item| !item.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn setting(name: &str, value: &str) -> Line {
        Line::Setting { name: name.into(), value: value.into() }
    }

    #[test]
    fn every_spelling_of_a_setting_is_understood() {
        assert_eq!(Line::parse(b"  # port = 1"), Line::Blank);
        assert_eq!(Line::parse(b"Archive_Mode on # yes\r"), setting("archive_mode", "on"));
        assert_eq!(Line::parse(b"include'a #b'"), setting("include", "a #b"));
        assert_eq!(Line::parse(br"a.b='it''s \'\101\n'"), setting("a.b", "it's 'A\n"));
        for invalid in ["port", "port = ", "a = 'open", "a = 1 2", "= 1"] {
            assert_eq!(Line::parse(invalid.as_bytes()), Line::Invalid, "{invalid}");
        }
    }

    #[test]
    fn values_are_read_as_the_server_reads_them() {
        assert_eq!(parse_memory("1.5 GB", 8192), Some(3 << 29));
        assert_eq!(parse_memory("16", 8192), Some(131_072));
        assert_eq!(parse_memory("-1", 8192), None);
        assert_eq!((parse_bool("T"), parse_bool("of"), parse_bool("o")), (Some(true), Some(false), None));
        assert_eq!(parse_list(r#"a, "b,c" ,"#), ["a", "b,c"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_value_survives_quoting(value: Vec<u8>) {
            let line = setting_line("x", &value);
            prop_assert_eq!(line.iter().filter(|byte| **byte == b'\n').count(), 1);
            prop_assert_eq!(Line::parse(&line), Line::Setting { name: "x".into(), value });
        }
    }
}
