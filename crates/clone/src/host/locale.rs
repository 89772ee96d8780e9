//! The C library's locales.

use std::ffi::CString;

use nix::libc;

use super::{Lack, install, is_plain, is_red_hat};

/// The server inherits this process's environment, so it finds the same locales.
fn is_installed(name: &str) -> bool {
    let Ok(name) = CString::new(name) else { return false };
    // SAFETY: the name is a valid C string, and a locale that was made is freed exactly once.
    unsafe {
        let locale = libc::newlocale(libc::LC_ALL_MASK, name.as_ptr(), std::ptr::null_mut());
        if !locale.is_null() {
            libc::freelocale(locale);
        }
        !locale.is_null()
    }
}

fn install_command(name: &str) -> String {
    let (base, modifier) = name.split_at(name.find('@').unwrap_or(name.len()));
    let (territory, charset) = base.split_once('.').unwrap_or((base, ""));
    if is_red_hat() {
        let language = territory.split('_').next().unwrap_or_default();
        let package = format!("glibc-langpack-{language}");
        return install(if is_plain(name) { &package } else { "glibc-all-langpacks" });
    }
    if is_plain(name) && charset.replace('-', "").eq_ignore_ascii_case("utf8") {
        return format!("{} && sudo localedef -i {territory}{modifier} -f UTF-8 {name}", install("locales"));
    }
    install("locales-all")
}

/// `None` if this machine has the locale.
pub(crate) fn lack(name: &str) -> Option<Lack> {
    if is_installed(name) {
        return None;
    }
    let remedy = format!("install it with `{}`", install_command(name));
    Some(Lack { thing: format!("the locale {name}"), remedy })
}

/// The first of a database's locales that this machine lacks.
pub(crate) fn first_lack(names: &[String]) -> Option<Lack> {
    names.iter().find_map(|name| lack(name))
}
