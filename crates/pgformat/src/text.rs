//! Files that people type.

/// Text as editors save it: UTF-8 with or without a byte-order mark, or UTF-16.
pub fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (units, []) => String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>()).ok(),
        _ => None,
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text =
        text.filter(|text| !text.contains('\0')).ok_or("it is neither UTF-8 nor UTF-16; save it as UTF-8")?;
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// A name in an unknown encoding, for people to read: each byte that is not UTF-8 is written as `\xNN`.
pub fn escaped(bytes: &[u8]) -> String {
    bytes.utf8_chunks().map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}

/// What follows the `=`: bare up to a comment, or in quotes, within which a quote is doubled.
pub fn parse_value(text: &str) -> Option<String> {
    let text = text.trim();
    let Some(quote) = text.chars().next().filter(|first| matches!(first, '\'' | '"')) else {
        let starts_comment = |at: &usize| text[..*at].chars().next_back().is_none_or(char::is_whitespace);
        let end = text.match_indices('#').map(|(at, _)| at).find(starts_comment).unwrap_or(text.len());
        return Some(text[..end].trim_end().to_owned());
    };
    let mut value = String::new();
    let mut rest = &text[1..];
    loop {
        let (part, after) = rest.split_once(quote)?;
        value.push_str(part);
        let Some(after) = after.strip_prefix(quote) else {
            let after = after.trim_start();
            return if after.is_empty() || after.starts_with('#') { Some(value) } else { None };
        };
        value.push(quote);
        rest = after;
    }
}

/// The line number, name and value of each `name = value` line. Names come in lower case, with `-` for `_`. The error
/// is the number of the first malformed line.
pub fn settings(text: &str) -> Result<Vec<(usize, String, String)>, usize> {
    let mut settings = Vec::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        if !line.is_empty() && !line.starts_with(['#', ';']) {
            let (name, value) = line.split_once('=').ok_or(number)?;
            let name = name.trim().to_ascii_lowercase().replace('_', "-");
            settings.push((number, name, parse_value(value).ok_or(number)?));
        }
    }
    Ok(settings)
}
