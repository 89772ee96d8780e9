//! A small object that people can read: the line `PGTHAW-<KIND> <version> <CRC-32>`, then JSON.

use pgthaw_storage::Store;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::wire::take;
use crate::error::{Flaw, Parsed};
use crate::{Error, Result};

const VERSION: &str = "1";
const MAX_LEN: u64 = 16 << 20;

fn checksum(kind: &str, version: &str, body: &[u8]) -> String {
    format!("{:08x}", crc32fast::hash(&[kind.as_bytes(), version.as_bytes(), body].concat()))
}

pub(crate) fn to_json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec_pretty(value)
        .map_err(|error| Error::Invalid(format!("cannot write metadata: {error}")))
}

/// The checksum has held, so what cannot be understood was written by a newer program.
pub(crate) fn from_json<T: DeserializeOwned>(json: &[u8]) -> Parsed<T> {
    serde_json::from_slice(json).map_err(|error| Flaw::Unsupported(format!("other metadata ({error})")))
}

pub fn encode(kind: &str, value: &impl Serialize) -> Result<Vec<u8>> {
    let mut body = to_json(value)?;
    body.push(b'\n');
    Ok([format!("PGTHAW-{kind} {VERSION} {}\n", checksum(kind, VERSION, &body)).into_bytes(), body].concat())
}

pub(crate) fn decode<T: DeserializeOwned>(kind: &str, bytes: &[u8]) -> Parsed<T> {
    let line_len = bytes.iter().position(|byte| *byte == b'\n').unwrap_or_default();
    let (version, stored) = str::from_utf8(&bytes[..line_len])
        .ok()
        .and_then(|line| line.strip_prefix("PGTHAW-")?.strip_prefix(kind)?.strip_prefix(' ')?.split_once(' '))
        .ok_or("its first line is wrong")?;
    let body = &bytes[line_len + 1..];
    if stored != checksum(kind, version, body) {
        return Err("it fails its checksum".into());
    }
    if version != VERSION {
        return Err(Flaw::Unsupported(format!("format version {version}")));
    }
    from_json(body)
}

pub(crate) fn read<T: DeserializeOwned>(store: &dyn Store, key: &str, kind: &str) -> Result<T> {
    decode(kind, &store.get(key, MAX_LEN)?).map_err(|flaw| flaw.of(store.describe(key)))
}

/// In a stream, a document follows its length, a `u32`.
pub fn encode_counted(kind: &str, value: &impl Serialize) -> Result<Vec<u8>> {
    let text = encode(kind, value)?;
    Ok([&(text.len() as u32).to_le_bytes()[..], &text].concat())
}

pub fn read_counted<T: DeserializeOwned>(input: &mut dyn std::io::Read, kind: &str, name: &str) -> Result<T> {
    let mut bytes = Vec::new();
    take(input, 4, &mut bytes, name)?;
    let len = u64::from(u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]));
    bytes.clear();
    if len > MAX_LEN {
        return Err(Flaw::from("it does not begin like pgthaw's").of(name));
    }
    take(input, len as usize, &mut bytes, name)?;
    decode(kind, &bytes).map_err(|flaw| flaw.of(name))
}
