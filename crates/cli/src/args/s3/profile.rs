//! A profile in AWS's two files, `~/.aws/config` and `~/.aws/credentials`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use pgthaw_engine::IoContext;
use pgthaw_pgformat::text;

use crate::error::{Error, Result};

/// A setting that is nested under another, as `endpoint_url` may be under `s3`, is named `s3.endpoint_url`.
type Section = BTreeMap<String, String>;

/// Which profile, in which files.
pub struct ProfilePlace {
    pub name: String,
    pub config: Option<PathBuf>,
    pub credentials: Option<PathBuf>,
}

pub struct Profile {
    settings: Section,
    /// The section that the setting `services` names.
    services: Section,
}

/// A heading's words: `profile` and `my name` in `[profile "my name"]`.
fn heading_words(heading: &str) -> (&str, &str) {
    match heading.trim().split_once(char::is_whitespace) {
        Some((kind @ ("profile" | "services" | "sso-session"), name)) => {
            (kind, name.trim().trim_matches(['"', '\'']))
        }
        _ => ("profile", heading.trim()),
    }
}

/// A command keeps its quotes. Any other value loses them, and a comment after it.
fn value_of(name: &str, written: &str) -> String {
    if name == "credential_process" {
        return written.trim().into();
    }
    let comment = [" ;", "\t;"].iter().filter_map(|start| written.find(start)).min();
    text::parse_value(&written[..comment.unwrap_or(written.len())]).unwrap_or_else(|| written.trim().into())
}

/// `None` unless the line begins with a name and one of the `signs`.
fn setting(line: &str, signs: &[char]) -> Option<(String, String)> {
    let (name, written) = line.split_once(signs)?;
    let name = name.trim().to_ascii_lowercase().replace('-', "_");
    let is_name = !name.starts_with('_') && name.chars().all(|c| c.is_alphanumeric() || "_.".contains(c));
    is_name.then(|| (name.clone(), value_of(&name, written)))
}

/// `None` if the text has no such section. Fails with the number of a line that may be its own, and is not understood.
fn find_section(text: &str, wanted: (&str, &str)) -> Result<Option<Section>, usize> {
    let mut section = None;
    let mut is_inside = false;
    // The setting that lines with more indentation belong to, and its own.
    let mut parent: Option<(String, usize)> = None;
    for (number, whole) in (1_usize..).zip(text.lines()) {
        let line = whole.trim();
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some(rest) = line.strip_prefix('[') {
            is_inside = heading_words(rest.split_once(']').ok_or(number)?.0) == wanted;
            parent = None;
            if is_inside {
                section.get_or_insert_with(Section::new);
            }
            continue;
        }
        if !is_inside {
            continue;
        }
        let section = section.get_or_insert_default();
        let indentation = whole.len() - whole.trim_start().len();
        let outer = parent.as_ref().filter(|(_, outer)| indentation > *outer).map(|(name, _)| name);
        let (name, value) = match (outer, setting(line, if outer.is_some() { &['='] } else { &['=', ':'] })) {
            (Some(outer), Some((name, value))) if !section.contains_key(outer) => {
                (format!("{outer}.{name}"), value)
            }
            (_, Some((name, value))) => {
                parent = Some((name.clone(), indentation));
                (name, value)
            }
            // A value goes on in this line.
            (Some(outer), None) => {
                let beginning = section.get(outer).map_or("", String::as_str);
                (outer.clone(), format!("{beginning} {line}").trim().into())
            }
            (None, None) => return Err(number),
        };
        if !value.is_empty() {
            section.insert(name, value);
        }
    }
    Ok(section)
}

/// A file that cannot even be seen, as in another user's home, is taken to be missing.
fn read_section(path: Option<&Path>, wanted: (&str, &str)) -> Result<Option<Section>> {
    let Some(path) = path.filter(|path| path.exists()) else { return Ok(None) };
    let text = text::decode(&std::fs::read(path).doing("read", path)?)
        .map_err(|why| Error::Failed(format!("cannot read {}: {why}", path.display())))?;
    // The line is not shown: it may be a secret.
    find_section(&text, wanted).map_err(|number| {
        Error::Failed(format!("{}, line {number}: expected [profile] or name = value", path.display()))
    })
}

impl ProfilePlace {
    /// `None` if neither file has the profile. The credentials rank above the configuration.
    pub fn read(&self) -> Result<Option<Profile>> {
        let configured = read_section(self.config.as_deref(), ("profile", &self.name))?;
        let credentials = read_section(self.credentials.as_deref(), ("profile", &self.name))?;
        if configured.is_none() && credentials.is_none() {
            return Ok(None);
        }
        let settings: Section = configured.into_iter().chain(credentials).flatten().collect();
        let services = match settings.get("services") {
            Some(name) => read_section(self.config.as_deref(), ("services", name))?.ok_or_else(|| {
                Error::Failed(format!("the AWS profile {:?} needs a section [services {name}]", self.name))
            })?,
            None => Section::new(),
        };
        Ok(Some(Profile { settings, services }))
    }

    pub fn missing(&self) -> Error {
        let files: Vec<String> =
            self.config.iter().chain(&self.credentials).map(|path| path.display().to_string()).collect();
        let why = format!("there is no AWS profile {:?} in {}", self.name, files.join(" or "));
        Error::Failed(format!("{why}\nhint: check AWS_PROFILE, or the setting s3-profile"))
    }
}

impl Profile {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.settings.get(name).map(String::as_str)
    }

    /// The most specific of the three places where it may stand.
    pub fn endpoint(&self) -> Option<&str> {
        let of_service = self.services.get("s3.endpoint_url").map(String::as_str);
        of_service.or(self.get("s3.endpoint_url")).or(self.get("endpoint_url"))
    }
}

#[test]
fn a_profile_is_found_however_it_is_written_and_only_its_own_lines_count() {
    let text = "[profile other]\nnonsense\n\
                [ profile  \"my minio\" ] ; ours\n\
                  Region: eu ; comment\n\
                aws_session_token =\n\
                s3 =\n\
                \t# nested\n\
                \tendpoint_url = http://host:9000\n\
                note = 'tis Bob's\n\
                endpoint_url =\n\
                \thttp://other\n\
                credential_process = \"/opt/my tool\"\n\
                \t--name='#1'\n\
                [default]\nregion = us\n";
    let section = find_section(text, ("profile", "my minio")).unwrap().unwrap();
    assert_eq!(
        section.iter().map(|(name, value)| (&**name, &**value)).collect::<Vec<_>>(),
        [
            ("credential_process", "\"/opt/my tool\" --name='#1'"),
            ("endpoint_url", "http://other"),
            ("note", "'tis Bob's"),
            ("region", "eu"),
            ("s3.endpoint_url", "http://host:9000")
        ]
    );
    assert_eq!(find_section(text, ("profile", "absent")), Ok(None));
    assert_eq!(find_section(text, ("profile", "other")), Err(2));
    assert_eq!(find_section("[profile ours\nregion = eu", ("profile", "ours")), Err(1));
}
