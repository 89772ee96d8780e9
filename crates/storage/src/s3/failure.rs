//! Why a request to a bucket has failed, and whether that may pass.

use std::error::Error as StdError;
use std::time::{Duration, SystemTime};

use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};
use object_store::client::HttpError;

use crate::patience::Outlook;

pub(super) type Answer<T> = Result<T, Failure>;

/// Servers send these with a status that is otherwise final.
const PASSING_CODES: [&str; 6] = [
    "RequestTimeout",
    "SlowDown",
    "Throttling",
    "ThrottlingException",
    "KMS.ThrottlingException",
    "RequestLimitExceeded",
];
/// The request may have been spoilt or delayed on its way.
const DOUBTFUL_CODES: [&str; 3] = ["BadDigest", "IncompleteBody", "RequestTimeTooSkewed"];
const BAD_KEYS_CODES: [&str; 7] = [
    "ExpiredToken",
    "ExpiredTokenException",
    "InvalidAccessKeyId",
    "InvalidToken",
    "InvalidTokenId",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
];

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Failure {
    /// `None` if no usable answer came.
    pub(super) status: Option<StatusCode>,
    pub(super) code: String,
    pub(super) outlook: Outlook,
    /// How long the server wants to be left alone.
    pub(super) retry_after: Duration,
    message: String,
}

fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    Some(xml.split_once(&format!("<{name}>"))?.1.split_once(&format!("</{name}>"))?.0.trim())
}

/// The header has seconds, or a date by the server's clock.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    if let Ok(seconds) = text.parse() {
        return Duration::try_from_secs_f64(seconds).ok();
    }
    let date = |text: &str| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok();
    let now = headers.get(http::header::DATE).and_then(|now| date(now.to_str().ok()?));
    SystemTime::from(date(text)?).duration_since(now.map_or_else(SystemTime::now, Into::into)).ok()
}

fn outlook(status: StatusCode, code: &str) -> Outlook {
    match status.as_u16() {
        _ if PASSING_CODES.contains(&code) => Outlook::Passing,
        _ if DOUBTFUL_CODES.contains(&code) => Outlook::Doubtful,
        409 if matches!(code, "ConditionalRequestConflict" | "OperationAborted") => Outlook::Passing,
        409 => Outlook::Doubtful,
        200 | 408 | 429 | 500 | 502.. => Outlook::Passing,
        _ => Outlook::Lasting,
    }
}

fn hint(status: StatusCode, code: &str) -> Option<&'static str> {
    Some(match (code, status.as_u16()) {
        ("NoSuchBucket", _) => "check the bucket's name; pgthaw does not create buckets",
        ("RequestTimeTooSkewed", _) => "set this machine's clock",
        ("AuthorizationHeaderMalformed", _) | (_, 301 | 307) => "check the bucket's region",
        ("ExpiredToken" | "ExpiredTokenException" | "TokenRefreshRequired", _) => {
            "renew the keys; those in a file or from a credential_process are read again, but not those in variables"
        }
        (_, 401 | 403) => "check the access key, the secret key and what they may do in this bucket",
        _ => return None,
    })
}

impl Failure {
    pub(super) fn unanswered(message: impl ToString) -> Self {
        Self {
            status: None,
            code: String::new(),
            outlook: Outlook::Passing,
            retry_after: Duration::ZERO,
            message: message.to_string(),
        }
    }

    /// The answer makes no sense.
    pub(super) fn malformed(message: impl ToString) -> Self {
        Self { outlook: Outlook::Doubtful, ..Self::unanswered(message) }
    }

    /// Of the body, only the code and the message are kept: the rest may repeat the request's credentials.
    pub(super) fn answered(status: StatusCode, headers: &HeaderMap, body: &str) -> Self {
        let [code, text] = ["Code", "Message"].map(|name| element(body, name).unwrap_or_default());
        let said: String =
            format!("{code} {text}").trim().chars().filter(|c| !c.is_control()).take(300).collect();
        let mut message = format!("the server answered {status}");
        if !said.is_empty() {
            message += &format!(" ({said})");
        }
        if let Some(hint) = hint(status, code) {
            message += &format!("\nhint: {hint}");
        }
        Self {
            status: Some(status),
            code: code.into(),
            outlook: outlook(status, code),
            retry_after: retry_after(headers).unwrap_or_default(),
            message,
        }
    }

    /// Finds our own judgement within an error of object_store or of the HTTP client, or else makes one.
    pub(super) fn within(error: &(dyn StdError + 'static)) -> Self {
        let causes = || std::iter::successors(Some(error), |error| (*error).source());
        if let Some(ours) = causes().find_map(|cause| cause.downcast_ref::<Failure>()) {
            return ours.clone();
        }
        let innermost = causes().last().unwrap_or(error);
        let is_from_network = causes().any(|cause| cause.is::<HttpError>() || cause.is::<reqwest::Error>());
        let is_refused_by_tls = causes()
            .filter_map(|cause| cause.downcast_ref::<openssl::error::ErrorStack>())
            .flat_map(|stack| stack.errors())
            .any(|error| error.reason() != Some("unexpected eof while reading"));
        let may_pass = is_from_network && !is_refused_by_tls;
        if may_pass { Self::unanswered(innermost) } else { Self::malformed(innermost) }
    }

    /// Says where the last of several attempts has failed.
    pub(super) fn at_attempt(self, endpoint: &str, attempt: u32) -> Self {
        Self { message: format!("{endpoint}, attempt {attempt}: {}", self.message), ..self }
    }

    pub(super) fn is(&self, status: StatusCode) -> bool {
        self.status == Some(status)
    }

    pub(super) fn rejects_keys(&self) -> bool {
        self.is(StatusCode::UNAUTHORIZED) || BAD_KEYS_CODES.contains(&&*self.code)
    }

    /// Some servers do not tell keys that they do not know from a request that is not allowed.
    pub(super) fn may_be_due_to_keys(&self) -> bool {
        self.rejects_keys() || self.code == "AccessDenied"
    }

    /// Servers do not agree on the status with which they guard a locked object.
    pub(super) fn forbids_change(&self) -> bool {
        let status = self.status.map(|status| status.as_u16());
        matches!(status, Some(400 | 403 | 405 | 409))
            && self.code != "InvalidObjectState"
            && self.outlook != Outlook::Passing
            && !self.rejects_keys()
    }

    /// Replaces any hint that the failure has.
    pub(super) fn with_hint(self, hint: &str) -> Self {
        Self { message: format!("{}\nhint: {hint}", self.message.lines().next().unwrap_or_default()), ..self }
    }

    /// An empty object has no range to give, and some servers give none that covers all of a small one. object_store
    /// says the latter only in words.
    pub(super) fn has_no_range(&self) -> bool {
        self.is(StatusCode::RANGE_NOT_SATISFIABLE)
            || self.status.is_none() && self.message.contains("non-partial response")
    }
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        Self::within(&error)
    }
}

#[test]
fn retry_after_is_read_as_seconds_or_as_a_date_by_the_servers_clock() {
    let asked = |value: &'static str| {
        let pairs = [(RETRY_AFTER, value), (http::header::DATE, "Mon, 01 Jan 2024 00:00:00 GMT")];
        let headers = pairs.into_iter().map(|(name, value)| (name, value.parse().unwrap())).collect();
        Failure::answered(StatusCode::SERVICE_UNAVAILABLE, &headers, "").retry_after.as_secs()
    };
    assert_eq!([asked("7"), asked("Mon, 01 Jan 2024 00:00:42 GMT")], [7, 42]);
    assert_eq!(["-1", "soon", "1e999", "Sun, 31 Dec 2023 00:00:00 GMT"].map(asked), [0; 4]);
}
