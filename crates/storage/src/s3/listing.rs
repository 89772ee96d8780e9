//! Listing a bucket.
//!
//! A key may be any string, and object_store fails a whole listing for one that is not a tidy path. It also takes any
//! XML for a listing, and a missing token for its end. So the answer is read here.

use std::collections::HashSet;
use std::time::SystemTime;

use quick_xml::Reader;
use quick_xml::events::Event;

use super::client::{Attempt, Client};
use super::failure::{Answer, Failure};
use super::silence::Kind;
use crate::{Error, Listed, Result};

#[derive(Debug, Default, PartialEq)]
struct Page {
    listed: Vec<Listed>,
    is_truncated: bool,
    token: String,
}

/// The texts of an object's element, as far as they have been read.
#[derive(Default)]
struct Contents {
    key: String,
    size: String,
    modified: String,
}

/// `None` for a key that no catalog could have written, such as `directory//note` or `directory/./note`.
fn name_within<'a>(directory: &str, key: &'a str) -> Option<&'a str> {
    let name = key.strip_prefix(directory)?.split('/').next()?;
    let is_stray = matches!(name, "" | "." | "..")
        || name.contains(|c: char| c.is_control() || c == char::REPLACEMENT_CHARACTER);
    (!is_stray).then_some(name)
}

impl Page {
    fn add_directory(&mut self, directory: &str, key: &str) {
        if let Some(name) = name_within(directory, key) {
            self.listed.push(Listed { name: name.into(), len: None, modified: SystemTime::UNIX_EPOCH });
        }
    }

    fn add_object(&mut self, directory: &str, object: Contents) -> Option<()> {
        match name_within(directory, &object.key) {
            Some(name) if directory.len() + name.len() == object.key.len() => {
                let modified = object.modified.trim().parse::<jiff::Timestamp>().ok()?.into();
                let len = Some(object.size.trim().parse().ok()?);
                self.listed.push(Listed { name: name.into(), len, modified });
            }
            _ => self.add_directory(directory, &object.key),
        }
        Some(())
    }

    /// `directory` is empty, or ends with a slash.
    fn parse(directory: &str, xml: &str) -> Option<Self> {
        let mut reader = Reader::from_str(xml);
        let mut page = Self::default();
        let mut object = Contents::default();
        let mut path = String::new();
        let mut text = String::new();
        loop {
            match reader.read_event().ok()? {
                Event::Start(element) => {
                    path.push('/');
                    path += &String::from_utf8_lossy(element.local_name().as_ref());
                    text.clear();
                }
                Event::Text(piece) => text += &piece.decode().ok()?,
                Event::CData(piece) => text += &piece.decode().ok()?,
                Event::GeneralRef(reference) => {
                    // A key can hold characters that XML cannot.
                    let escaped = format!("&{};", reference.decode().ok()?);
                    text += quick_xml::escape::unescape(&escaped).as_deref().unwrap_or("\u{fffd}");
                }
                Event::End(_) => {
                    let text = std::mem::take(&mut text);
                    match path.strip_prefix("/ListBucketResult")? {
                        "" => return Some(page),
                        "/IsTruncated" => page.is_truncated = text.trim() == "true",
                        "/NextContinuationToken" => page.token = text.trim().into(),
                        "/CommonPrefixes/Prefix" => page.add_directory(directory, &text),
                        "/Contents/Key" => object.key = text,
                        "/Contents/Size" => object.size = text,
                        "/Contents/LastModified" => object.modified = text,
                        "/Contents" => page.add_object(directory, std::mem::take(&mut object))?,
                        _ => {}
                    }
                    path.truncate(path.rfind('/')?);
                }
                Event::Eof => return None,
                _ => {}
            }
        }
    }

    fn read(directory: &str, body: &[u8]) -> Answer<Self> {
        match Self::parse(directory, &String::from_utf8_lossy(body)) {
            None => Err(Failure::malformed("the answer is not a whole listing")),
            Some(page) if page.is_truncated && page.token.is_empty() => {
                Err(Failure::malformed("the listing is cut off, with no way to go on"))
            }
            Some(page) => Ok(page),
        }
    }
}

/// What lies directly under `directory`, and has a name with this beginning.
pub(super) fn list(client: &Client, directory: &str, beginning: &str) -> Result<Vec<Listed>> {
    let full = format!("{}/", client.full_key(directory));
    let full = full.trim_start_matches('/');
    let prefix = format!("{full}{beginning}");
    let mut listed = Vec::new();
    let mut tokens = HashSet::new();
    let mut token = String::new();
    loop {
        let mut query = vec![("delimiter", "/"), ("list-type", "2"), ("prefix", &prefix)];
        if !token.is_empty() {
            query.insert(0, ("continuation-token", &token));
        }
        let ask = async |attempt: Attempt<'_>| Page::read(full, &attempt.query(&query).await?);
        let answer = client.runtime.block_on(client.request(Kind::Other, ask));
        let page = answer.map_err(|failure| client.error("list", directory, failure))?;
        listed.extend(page.listed);
        token = page.token;
        if token.is_empty() {
            return Ok(crate::each_once(listed));
        }
        if !tokens.insert(token.clone()) {
            return Err(Error::failed("list", client.describe(directory), "the listing goes in a circle"));
        }
    }
}

#[test]
fn a_stray_key_is_passed_over_and_never_taken_for_another() {
    let object = |key: &[u8]| {
        let rest = b"</Key><Owner><ID>1</ID></Owner><Size>3</Size><LastModified>1970-01-01T00:00:00.000Z</LastModified>";
        [b"<Contents><Key>", key, rest, b"</Contents>"].concat()
    };
    let untidy: [&[u8]; 5] = [b"d/", b"d//a", b"d/./a", b"d/..", b"other/a"];
    let odd: [&[u8]; 5] = [b"d/a&#x0;", b"d/a&#x1;", b"d/a\xff", b"d/a ", b"d/a&amp;&#66;"];
    let objects = [untidy, odd].map(|keys| keys.map(object).concat()).concat();
    let prefixes = ["d//", "d/./", "d/sub/"]
        .map(|key| format!("<CommonPrefixes><Prefix>{key}</Prefix></CommonPrefixes>"));
    let start = b"<?xml version=\"1.0\"?>\n<ListBucketResult xmlns=\"s3\"><Prefix>d/</Prefix>";
    let whole = [start, &objects[..], prefixes.concat().as_bytes(), b"</ListBucketResult>"].concat();

    let page = Page::read("d/", &whole).unwrap();
    let found: Vec<_> = page.listed.iter().map(|entry| (&*entry.name, entry.len)).collect();
    assert_eq!(found, [("a ", Some(3)), ("a&B", Some(3)), ("sub", None)]);
    for len in 0..whole.len() {
        assert!(Page::read("d/", &whole[..len]).is_err(), "{len}");
    }
}
