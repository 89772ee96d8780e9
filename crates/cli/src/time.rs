//! Times as people type them.

use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

const EXAMPLE: &str = "expected a time such as 2026-03-02 14:05, with or without seconds and a zone";

/// Splits off the leading characters that `belongs` accepts.
fn leading(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}

fn date(text: &str) -> Result<(Date, &str), String> {
    let mut numbers = Vec::new();
    let mut rest = text;
    while numbers.len() < 3 {
        let separated = if numbers.is_empty() { Some(rest) } else { rest.strip_prefix(['-', '/', '.']) };
        let (digits, after) = leading(separated.ok_or(EXAMPLE)?, |c| c.is_ascii_digit());
        numbers.push((digits.parse::<i16>().map_err(|_| EXAMPLE)?, digits.len()));
        rest = after;
    }
    match numbers[..] {
        [(year, 4), (month, ..=2), (day, ..=2)] => {
            Ok((Date::new(year, month as i8, day as i8).map_err(|error| error.to_string())?, rest))
        }
        _ => Err("the order of day and month is ambiguous; write the date as YYYY-MM-DD".into()),
    }
}

fn time_of_day(text: &str) -> Result<(Time, &str), String> {
    let (clock, rest) = leading(text, |c| c.is_ascii_digit() || matches!(c, ':' | '.' | ','));
    let (hour, after_hour) = clock.split_once(':').ok_or(EXAMPLE)?;
    let time: Time =
        format!("{hour:0>2}:{after_hour}").parse().map_err(|_| format!("{clock:?} is not a time of day"))?;
    let (word, after) = leading(rest.trim_start(), |c| c.is_ascii_alphabetic() || c == '/');
    let added = match &*word.to_ascii_lowercase() {
        "am" if time.hour() <= 12 => 0,
        "pm" if time.hour() <= 12 => 12,
        _ => return Ok((time, rest)),
    };
    Ok((time.with().hour(time.hour() % 12 + added).build().map_err(|error| error.to_string())?, after))
}

fn offset(text: &str) -> Option<Offset> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let digits = text.strip_prefix(['+', '-'])?;
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "0"),
    };
    let hours = hours.parse::<u8>().ok().filter(|hours| *hours < 16)?;
    let minutes = minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)?;
    Offset::from_seconds(sign * (i32::from(hours) * 3600 + i32::from(minutes) * 60)).ok()
}

/// With no zone, the time is local.
pub fn parse(text: &str) -> Result<Timestamp, String> {
    parse_in(text, TimeZone::system())
}

fn parse_in(text: &str, local: TimeZone) -> Result<Timestamp, String> {
    let (date, rest) = date(text.trim())?;
    let clock = rest.strip_prefix(['T', 't', '_']).unwrap_or(rest).trim_start();
    let (time, rest) = if clock.starts_with(|c: char| c.is_ascii_digit()) {
        time_of_day(clock)?
    } else {
        (Time::midnight(), rest)
    };
    let civil = date.to_datetime(time);
    let name = rest.trim();
    let zone = match &*name.to_ascii_uppercase() {
        "" => local,
        "Z" | "UTC" | "GMT" => TimeZone::UTC,
        _ if name.starts_with(['+', '-']) => {
            TimeZone::fixed(offset(name).ok_or_else(|| format!("{name:?} is not an offset such as +03:00"))?)
        }
        _ if name.contains('/') => {
            TimeZone::get(name).map_err(|_| format!("the time zone {name:?} is unknown here"))?
        }
        // An abbreviation means different things in different countries, so only the local one is trusted.
        abbreviation => {
            let ambiguous = local.to_ambiguous_timestamp(civil);
            let mut readings = [ambiguous.earlier(), ambiguous.later()].into_iter().flatten();
            let is_meant = |time: &Timestamp| {
                local.to_datetime(*time) == civil
                    && local.to_offset_info(*time).abbreviation() == abbreviation
            };
            return readings.find(is_meant).ok_or_else(|| {
                format!("the zone {name:?} is ambiguous; write an offset such as +03:00, or a name such as Europe/Berlin")
            });
        }
    };
    let ambiguous = zone.to_ambiguous_timestamp(civil);
    match ambiguous.offset() {
        AmbiguousOffset::Unambiguous { .. } => ambiguous.unambiguous().map_err(|error| error.to_string()),
        AmbiguousOffset::Fold { before, after } => Err(format!(
            "that time is ambiguous: it occurred twice as the clocks went back; add {before} or {after}"
        )),
        AmbiguousOffset::Gap { .. } => Err("that time did not occur: the clocks went forward past it".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_berlin(text: &str) -> Result<String, String> {
        parse_in(text, TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()).map(|time| time.to_string())
    }

    #[test]
    fn one_instant_can_be_written_in_many_ways() {
        for text in [
            "2026-03-02 14:05",
            " 2026/3/2  2:05 PM ",
            "2026-03-02T13:05:00Z",
            "2026-03-02 13:05:00,000 utc",
            "2026-03-02 16:05+03",
            "2026-03-02 18:35:00.0 +0530",
            "2026-03-02t10:05-03:00",
            "2026-03-02 14:05 CET",
            "2026-03-02 22:05 Asia/Tokyo",
        ] {
            assert_eq!(in_berlin(text).as_deref(), Ok("2026-03-02T13:05:00Z"), "{text}");
        }
        assert_eq!(in_berlin("2026-10-25 02:30:00.123456 CEST").unwrap(), "2026-10-25T00:30:00.123456Z");
        assert_eq!(in_berlin("2026-07-01").as_deref(), Ok("2026-06-30T22:00:00Z"));
    }

    #[test]
    fn an_ambiguous_time_is_refused_with_its_cause() {
        for (text, cause) in [
            ("02/03/2026 14:05", "order of day and month"),
            ("2026-10-25 02:30", "add +02 or +01"),
            ("2026-03-29 02:30", "did not occur"),
            ("2026-03-02 14:05 IST", "\"IST\" is ambiguous"),
            ("2026-03-02 14:05 UTC+3", "\"UTC+3\" is ambiguous"),
            ("2026-02-30", "day"),
            ("2026-03-02 25:00", "not a time of day"),
            ("14:05", "expected a time such as"),
        ] {
            assert!(in_berlin(text).unwrap_err().contains(cause), "{text}: {:?}", in_berlin(text));
        }
    }
}
