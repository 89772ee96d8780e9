//! OpenSSH's server on loopback, run as the world's user. One is started for each connection, behind a relay that
//! can cut it. It has a user database of its own, in which that user is `vault`, with the world as its home.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::World;

struct Shared {
    /// How many bytes a connection may carry in one direction.
    allowance: AtomicU64,
    connections: AtomicU64,
    is_stopped: AtomicBool,
}

pub struct Sshd {
    pub port: u16,
    shared: Arc<Shared>,
}

impl Sshd {
    /// Also applies to the connections that are open.
    pub fn cut_connections_after(&self, bytes: u64) {
        self.shared.allowance.store(bytes, Ordering::Relaxed);
    }

    /// How many have been made since the last call.
    pub fn connections(&self) -> u64 {
        self.shared.connections.swap(0, Ordering::Relaxed)
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Relaxed);
        self.cut_connections_after(0);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn relay(mut from: impl Read, mut to: impl Write, shared: &Shared) {
    let (mut buffer, mut carried) = (vec![0; 64 << 10], 0);
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        carried += len as u64;
        if carried > shared.allowance.load(Ordering::Relaxed) || to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
}

fn serve(client: &TcpStream, mut command: Command, shared: &Shared) {
    let (ours, theirs) = UnixStream::pair().unwrap();
    command
        .stdin(OwnedFd::from(theirs.try_clone().unwrap()))
        .stdout(OwnedFd::from(theirs))
        .stderr(Stdio::null());
    let mut sshd = command.spawn().expect("sshd is missing: run scripts/setup --tests");
    drop(command);
    let _ = client.set_nodelay(true);
    let close = || drop((client.shutdown(Shutdown::Both), ours.shutdown(Shutdown::Both)));
    std::thread::scope(|scope| {
        scope.spawn(|| (relay(client, &ours, shared), close()));
        relay(&ours, client, shared);
        close();
    });
    sshd.wait().unwrap();
}

impl World {
    /// In the world, `ssh` reads `ssh/config`, and the server `ssh/sshd_config`.
    pub fn sshd(&self) -> &Sshd {
        self.sshd.get_or_init(|| {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let (port, ssh) = (listener.local_addr().unwrap().port(), self.absolute("ssh"));
            self.ok(&format!(
                "mkdir ssh; cd ssh; for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done
                 echo \"[127.0.0.1]:{port} $(cat host.pub)\" > known_hosts
                 echo \"vault:$(openssl passwd -6 'open sesame'):$(id -u):$(id -g)::$HOME:/bin/sh\" > passwd
                 printf '#!/bin/sh\\nexec /usr/bin/ssh -F {ssh}/config \"$@\"\\n' > wrapper"
            ));
            self.run_as_root("install ssh/wrapper bin/ssh").succeeded();
            self.append("ssh/config", &format!(
                "User vault\nIdentityFile {ssh}/user\nIdentitiesOnly yes\nUserKnownHostsFile {ssh}/known_hosts\nGlobalKnownHostsFile none
                 KexAlgorithms curve25519-sha256\nCiphers aes128-gcm@openssh.com"
            ));
            self.append("ssh/sshd_config", &format!(
                "HostKey {ssh}/host\nAuthorizedKeysFile {ssh}/user.pub\nStrictModes no\nUsePAM no\nSubsystem sftp internal-sftp"
            ));
            let shared = Arc::new(Shared { allowance: u64::MAX.into(), connections: 0.into(), is_stopped: false.into() });
            let (state, user) = (shared.clone(), self.user.clone());
            std::thread::spawn(move || {
                for client in listener.incoming().flatten().take_while(|_| !state.is_stopped.load(Ordering::Relaxed)) {
                    let (mut command, state) = (Command::new("/usr/sbin/sshd"), state.clone());
                    command.args(["-i", "-e", "-f", &format!("{ssh}/sshd_config")]).uid(user.uid.as_raw()).gid(user.gid.as_raw());
                    command.env("LD_PRELOAD", "libnss_wrapper.so").env("NSS_WRAPPER_GROUP", "/etc/group").env("NSS_WRAPPER_PASSWD", format!("{ssh}/passwd"));
                    state.connections.fetch_add(1, Ordering::Relaxed);
                    std::thread::spawn(move || serve(&client, command, &state));
                }
            });
            Sshd { port, shared }
        })
    }

    /// From now on the catalog, still the directory `cat`, is reached over SFTP.
    pub fn on_sftp(&self) -> &Sshd {
        self.export(&format!("BACKUP_PATH=sftp://127.0.0.1:{}{}", self.sshd().port, self.absolute("cat")));
        self.sshd()
    }
}
