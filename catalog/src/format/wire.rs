//! Variable-length integers (LEB128) and counted byte strings, and taking bytes from a stream.

use std::io::Read;

use super::MAX_LIST_LEN;
use crate::Result;
use crate::error::{Flaw, Parsed};

/// Appends `len` bytes. Memory grows only as they really come.
pub(crate) fn take(input: &mut dyn Read, len: usize, buffer: &mut Vec<u8>, name: &str) -> Result<()> {
    match input.take(len as u64).read_to_end(buffer) {
        Ok(got) if got == len => Ok(()),
        Ok(_) => Err(Flaw::from("it is cut short").of(name)),
        Err(source) => Err(pgthaw_storage::Error::io("read", name, source).into()),
    }
}

pub(crate) trait Put {
    fn put_number(&mut self, number: impl Into<u64>);
    fn put_counted(&mut self, bytes: &[u8]);
}

impl Put for Vec<u8> {
    fn put_number(&mut self, number: impl Into<u64>) {
        let mut number = number.into();
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    fn put_counted(&mut self, bytes: &[u8]) {
        self.put_number(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

pub(crate) struct Cursor<'a>(pub(crate) &'a [u8]);

const ENDS_EARLY: &str = "it ends too early";

impl<'a> Cursor<'a> {
    pub(crate) fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk().ok_or(ENDS_EARLY)?;
        self.0 = rest;
        Ok(*array)
    }

    pub(crate) fn byte(&mut self) -> Parsed<u8> {
        self.array().map(|[byte]| byte)
    }

    pub(crate) fn number<T: TryFrom<u64>>(&mut self) -> Parsed<T> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return T::try_from(number).map_err(|_| "a number is too large".into());
            }
        }
        Err("a number is too long".into())
    }

    pub(crate) fn counted(&mut self) -> Parsed<&'a [u8]> {
        let len = self.number()?;
        let (bytes, rest) = self.0.split_at_checked(len).ok_or(ENDS_EARLY)?;
        self.0 = rest;
        Ok(bytes)
    }

    /// A count, then that many items. Memory grows only with the items that are really there.
    pub(crate) fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let count: usize = self.number()?;
        if count > MAX_LIST_LEN.min(self.0.len()) {
            return Err("a list claims an impossible length".into());
        }
        (0..count).map(|_| item(self)).collect()
    }

    pub(crate) fn end(self) -> Parsed<()> {
        if self.0.is_empty() { Ok(()) } else { Err("it has bytes left over".into()) }
    }
}
