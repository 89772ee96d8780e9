//! Keys from the program that an AWS profile names as its `credential_process`.

use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use pgthaw_storage::Keys;
use serde_json::Value;

/// Long enough for someone to confirm a login.
const TIME_LIMIT: Duration = Duration::from_secs(60);
const MAX_OUTPUT_LEN: u64 = 1 << 20;
/// AWS's own tools ask the metadata service when they find nothing else, unless this is set.
const NO_METADATA: &str = "AWS_EC2_METADATA_DISABLED";

fn read_aside(pipe: Option<impl Read + Send + 'static>) -> mpsc::Receiver<Vec<u8>> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let mut bytes = Vec::new();
        // Whatever has come is judged.
        let _ = pipe.map(|pipe| pipe.take(MAX_OUTPUT_LEN).read_to_end(&mut bytes));
        sender.send(bytes)
    });
    receiver
}

fn wait(child: &mut Child, deadline: Instant) -> Result<ExitStatus, String> {
    loop {
        if let Some(status) = child.try_wait().map_err(|error| format!("cannot be waited for: {error}"))? {
            return Ok(status);
        }
        if Instant::now() > deadline {
            let _ = child.kill().and_then(|()| child.wait());
            return Err(format!("has not ended after {TIME_LIMIT:?}"));
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// The output is never shown, as it holds secrets.
fn parse(output: &[u8]) -> Result<Keys, String> {
    let json: Value = serde_json::from_slice(output).map_err(|_| "has not printed JSON")?;
    if json["Version"] != 1 {
        return Err("has not printed \"Version\": 1".into());
    }
    let text = |name: &str| json[name].as_str().filter(|text| !text.is_empty()).map(String::from);
    let required = |name: &str| text(name).ok_or(format!("has printed no {name}"));
    let expires = text("Expiration").map(|time| time.parse::<jiff::Timestamp>().map(Into::into)).transpose();
    Ok(Keys {
        key_id: required("AccessKeyId")?,
        secret_key: required("SecretAccessKey")?,
        token: text("SessionToken"),
        expires: expires.map_err(|_| "has printed an Expiration that is no time with a zone")?,
    })
}

/// Runs the command without a shell, in `directory` if that still exists. An error says what the program has done.
pub fn keys(command_line: &str, directory: &Path) -> Result<Keys, String> {
    let words = shlex::split(command_line).ok_or("has a quote that is not closed")?;
    let (program, arguments) = words.split_first().ok_or("is empty")?;
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    if directory.join(".").is_dir() {
        command.current_dir(directory);
    }
    if std::env::var_os(NO_METADATA).is_none() {
        command.env(NO_METADATA, "true");
    }
    let deadline = Instant::now() + TIME_LIMIT;
    let mut child = command.spawn().map_err(|error| format!("cannot run {program}: {error}"))?;
    let output = read_aside(child.stdout.take());
    let messages = read_aside(child.stderr.take());
    let status = wait(&mut child, deadline)?;
    if !status.success() {
        let messages = messages.recv_timeout(Duration::from_secs(1)).unwrap_or_default();
        let messages = String::from_utf8_lossy(&messages);
        let last: String = messages.trim().lines().last().unwrap_or_default().chars().take(300).collect();
        return Err(format!("has failed ({status}) {last}").trim_end().into());
    }
    let output = output.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    parse(&output.map_err(|_| "has left its output open")?)
}
