//! Who may log in to a copy: as on the source, where its rules are in the backup and stand on their own.

use pgthaw_catalog::Image;
use pgthaw_fuse::Filesystem;

use super::Editor;
use crate::Result;

const HBA: &str = "pg_hba.conf";
pub(super) const IDENT: &str = "pg_ident.conf";

/// Goes with a socket that only the server's user can open.
const OWN_RULES: &str = "\
# Written by pgthaw. The socket is open to the server's user alone.
local all         all              trust
local replication all              trust
host  all         all 127.0.0.1/32 md5
host  all         all ::1/128      md5
";

/// Whether a file needs no other file, no certificate and no other server.
fn stands_alone(rules: &[u8]) -> bool {
    const NEEDS_MORE: [&str; 12] = [
        "include",
        "include_if_exists",
        "include_dir",
        "hostssl",
        "hostgssenc",
        "cert",
        "ldap",
        "radius",
        "pam",
        "gss",
        "sspi",
        "bsd",
    ];
    let text = String::from_utf8_lossy(rules);
    let mut words =
        text.lines().flat_map(|line| line.split('#').next().unwrap_or_default().split([' ', '\t', ',']));
    !words.any(|word| word.starts_with('@') || NEEDS_MORE.contains(&word))
}

pub(super) fn write_rules(fs: &Filesystem, image: &dyn Image, editor: &mut Editor) -> Result<()> {
    let [hba, ident] =
        editor.config.access_files(image)?.map(|file| file.filter(|rules| stands_alone(rules)));
    if hba.is_none() {
        editor.note(
            HBA,
            "replaced by rules that trust the server's own user on the socket, and ask for passwords on localhost,",
            "the source's is not in the backup, or needs more than the backup holds",
        );
        editor.config.set("unix_socket_permissions", "0700");
        // An abstract socket has no permissions.
        if editor.get("unix_socket_directories").is_some_and(|directories| directories.contains('@')) {
            editor.set("unix_socket_directories", "/tmp", "an abstract socket would be open to every user");
        }
    }
    fs.write_file(HBA.as_bytes(), hba.as_deref().unwrap_or(OWN_RULES.as_bytes()))?;
    Ok(fs.write_file(IDENT.as_bytes(), &ident.unwrap_or_default())?)
}
