//! Keeping a server, and all that it starts, from opening any connection.
//!
//! A seccomp filter is inherited and cannot be taken off, and any user may put one on. It sees a system call's
//! numbers but not the address behind a pointer, so no destination can be excepted. Listening and accepting work as
//! before. Files are not its concern.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use nix::libc;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::refused;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isolation {
    Off,
    /// With a warning where the kernel cannot.
    IfPossible,
    Required,
}

#[derive(Clone)]
pub(crate) struct Seal(Arc<BpfProgram>);

fn argument(index: u8, test: SeccompCmpOp, value: i32) -> Result<SeccompCondition, BackendError> {
    SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value as u64)
}

/// The calls that are refused. One with no rules always is; any other is when one of its rules matches.
fn refused_calls() -> Result<BTreeMap<i64, Vec<SeccompRule>>, BackendError> {
    // The other bits of a socket's type are flags.
    const TYPE_BITS: i32 = 0xF;
    // Any socket but a TCP or Unix stream can send to an address without connecting first.
    let mut not_a_stream = Vec::new();
    for kind in (0..=TYPE_BITS).filter(|kind| *kind != libc::SOCK_STREAM) {
        let is_of_kind = argument(1, SeccompCmpOp::MaskedEq(TYPE_BITS as u64), kind)?;
        not_a_stream.push(SeccompRule::new(vec![is_of_kind])?);
    }
    let protocol_is_not = |protocol| argument(2, SeccompCmpOp::Ne, protocol);
    not_a_stream.push(SeccompRule::new(vec![protocol_is_not(0)?, protocol_is_not(libc::IPPROTO_TCP)?])?);
    // With this flag, sending connects.
    let fast_open = |index| {
        let is_set = argument(index, SeccompCmpOp::MaskedEq(libc::MSG_FASTOPEN as u64), libc::MSG_FASTOPEN)?;
        SeccompRule::new(vec![is_set])
    };
    let mut calls = BTreeMap::from([
        (libc::SYS_connect, vec![]),
        // A ring would connect without any call that the filter sees.
        (libc::SYS_io_uring_setup, vec![]),
        (libc::SYS_socket, not_a_stream.clone()),
        (libc::SYS_socketpair, not_a_stream),
        (libc::SYS_sendto, vec![fast_open(3)?]),
        (libc::SYS_sendmsg, vec![fast_open(2)?]),
        (libc::SYS_sendmmsg, vec![fast_open(3)?]),
    ]);
    if cfg!(target_arch = "x86_64") {
        // The x32 interface has the same calls under other numbers; its sendmsg and sendmmsg are 518 and 538.
        const X32: i64 = 0x4000_0000;
        let numbers: Vec<i64> = calls.keys().copied().chain([518, 538]).collect();
        calls.extend(numbers.into_iter().map(|number| (X32 | number, vec![])));
    }
    Ok(calls)
}

fn program() -> Result<BpfProgram, BackendError> {
    let refusal = SeccompAction::Errno(libc::EPERM as u32);
    let architecture = std::env::consts::ARCH.try_into()?;
    SeccompFilter::new(refused_calls()?, SeccompAction::Allow, refusal, architecture)?.try_into()
}

impl Seal {
    /// `None` if the server is to run without one.
    pub(crate) fn new(isolation: Isolation) -> crate::Result<Option<Self>> {
        if isolation == Isolation::Off {
            return Ok(None);
        }
        match Self::tried() {
            Ok(seal) => Ok(Some(seal)),
            Err(cause) if isolation == Isolation::Required => Err(refused(
                format!("this kernel cannot isolate the copy with a seccomp filter: {cause}"),
                "run it where seccomp is allowed, or without --isolate and PGTHAW_ISOLATE in a container that has no network",
            )),
            Err(cause) => {
                tracing::warn!(
                    "this kernel cannot isolate the copy, which may therefore reach other servers: {cause}"
                );
                Ok(None)
            }
        }
    }

    /// Tries the filter on a thread of its own, which is all that it then affects.
    fn tried() -> io::Result<Self> {
        let seal = Self(Arc::new(program().map_err(io::Error::other)?));
        let copy = seal.clone();
        let trial = std::thread::Builder::new().spawn(move || {
            copy.apply()?;
            match std::os::unix::net::UnixDatagram::unbound() {
                Ok(_) => Err(io::Error::other("the filter is accepted, but has no effect")),
                Err(_) => Ok(()),
            }
        })?;
        trial.join().unwrap_or_else(|_| Err(io::Error::other("the trial of the filter failed")))?;
        Ok(seal)
    }

    /// Seals the calling thread. It only makes system calls, so it may be called between fork and exec.
    pub(crate) fn apply(&self) -> io::Result<()> {
        seccompiler::apply_filter(&self.0).map_err(|error| match error {
            seccompiler::Error::Prctl(cause) | seccompiler::Error::Seccomp(cause) => cause,
            _ => io::ErrorKind::InvalidInput.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream, UdpSocket};
    use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};

    use socket2::{Domain, Socket, Type};

    use super::*;

    #[test]
    fn a_sealed_thread_answers_connections_but_opens_none() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("socket");
        let _unix = UnixListener::bind(&path).unwrap();
        let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = tcp.local_addr().unwrap();
        let seal = Seal::new(Isolation::Required).unwrap().unwrap();
        let sealed = std::thread::spawn(move || {
            seal.apply().unwrap();
            let stream = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            let refusals = [
                TcpStream::connect(address).err(),
                UnixStream::connect(&path).err(),
                UdpSocket::bind("127.0.0.1:0").err(),
                UnixDatagram::pair().err(),
                stream.send_to_with_flags(b"x", &address.into(), libc::MSG_FASTOPEN).err(),
            ];
            TcpListener::bind("127.0.0.1:0").unwrap();
            tcp.accept().unwrap().0.write_all(b"answer").unwrap();
            refusals.map(|error| error.and_then(|error| error.raw_os_error()))
        });
        let mut answer = String::new();
        TcpStream::connect(address).unwrap().read_to_string(&mut answer).unwrap();
        assert_eq!(answer, "answer");
        assert_eq!(sealed.join().unwrap(), [Some(libc::EPERM); 5]);
    }
}
