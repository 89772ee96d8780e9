//! The fixed bytes that open every part of a backup file.

use super::wire::Cursor;
use crate::StateId;
use crate::error::{Flaw, Parsed};

pub(crate) const HEADER_LEN: usize = 192;
const MAGIC: [u8; 8] = *b"PGTHAWBK";
const VERSION: u32 = 1;
const FEATURES_LEN: usize = 124;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) part: u16,
    /// Random, and shared by the parts of one backup file. Every record's checksum depends on it.
    pub(crate) object_id: [u8; 16],
    pub(crate) state: StateId,
    pub(crate) parent_state: Option<StateId>,
}

impl Header {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = [
            &MAGIC[..],
            &VERSION.to_le_bytes(),
            &u32::from(self.part).to_le_bytes(),
            &self.object_id,
            &self.state.0,
            &self.parent_state.map_or([0; 16], |state| state.0),
            &[0; FEATURES_LEN],
        ]
        .concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    pub(crate) fn decode(bytes: &[u8; HEADER_LEN]) -> Parsed<Self> {
        let mut cursor = Cursor(bytes);
        if cursor.array()? != MAGIC {
            return Err("it does not begin like a pgthaw backup".into());
        }
        let version = u32::from_le_bytes(cursor.array()?);
        let part = u32::from_le_bytes(cursor.array()?);
        let object_id = cursor.array()?;
        let state = cursor.array()?;
        let parent = cursor.array()?;
        let features: [u8; FEATURES_LEN] = cursor.array()?;
        if u32::from_le_bytes(cursor.array()?) != crc32fast::hash(&bytes[..HEADER_LEN - 4]) {
            return Err("its header fails its checksum".into());
        }
        if version != VERSION {
            return Err(Flaw::Unsupported(format!("backup format version {version}")));
        }
        if let Some(name) = features.split(|byte| matches!(byte, 0 | b',')).find(|name| !name.is_empty()) {
            return Err(Flaw::Unsupported(format!("the feature \"{}\"", name.escape_ascii())));
        }
        Ok(Self {
            part: part.try_into().map_err(|_| "its part number is too large")?,
            object_id,
            state: StateId(state),
            parent_state: (parent != [0; 16]).then_some(StateId(parent)),
        })
    }
}
