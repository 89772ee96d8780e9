//! An S3 server on loopback that checks signatures, counts what it serves, and misbehaves on request.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::{HeaderMap, Method, Request, Response};
use hyper_util::rt::TokioIo;
use openssl::ssl::{Ssl, SslAcceptor};
use s3s::Body;
use s3s::auth::{S3Auth, SecretKey};
use s3s::host::SingleDomain;
use s3s::service::{S3Service, S3ServiceBuilder};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::World;

pub const ACCESS_KEY: &str = "test-access-key";
pub const SECRET_KEY: &str = "test-secret-key";

pub enum Fault {
    None,
    Delay(Duration),
    /// Waits until the value is `true`.
    Hold(watch::Receiver<bool>),
    /// This status and body, in place of the work.
    Answer(u16, String),
    /// 503 SlowDown, with these seconds in Retry-After.
    SlowDown(u64),
    /// The request's body and the answer's each take about this long, and never pause for long.
    SlowLink(Duration),
    /// The connection is closed before the work, after it, or halfway through the answer.
    Cut,
    LoseAnswer,
    CutAnswer,
    /// The connection is closed, and the work is done once the value is `true`.
    Late(watch::Receiver<bool>),
    /// The answer says that a deleted object lives on as a version.
    DeleteMarker,
    /// A byte of the answer is changed.
    Garble,
}

impl Fault {
    pub fn error(status: u16, code: &str) -> Self {
        Fault::Answer(status, format!("<Error><Code>{code}</Code><Message>injected</Message></Error>"))
    }
}

type Policy = Box<dyn Fn(&Request<Incoming>) -> Fault + Send + Sync>;

/// A request that has come.
#[derive(Debug)]
pub struct Seen {
    pub at: Instant,
    pub method: Method,
    pub uri: String,
    pub headers: HeaderMap,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

/// The one access key that is valid. Its secret is always the same.
struct ValidKey(Arc<Mutex<String>>);

#[async_trait::async_trait]
impl S3Auth for ValidKey {
    async fn get_secret_key(&self, access_key: &str) -> s3s::S3Result<SecretKey> {
        let is_valid = *self.0.lock().unwrap() == access_key;
        if is_valid { Ok(SECRET_KEY.into()) } else { Err(s3s::s3_error!(InvalidAccessKeyId)) }
    }
}

struct Shared {
    valid_key: Arc<Mutex<String>>,
    root: PathBuf,
    service: S3Service,
    policy: RwLock<Policy>,
    requests: Mutex<Vec<Seen>>,
    bytes_served: AtomicU64,
}

/// Serves the bucket `bucket`, which is the world's directory `s3/bucket`.
pub struct S3Server {
    pub port: u16,
    shared: Arc<Shared>,
    runtime: Runtime,
}

/// The first byte that a request asks for.
pub fn range_start(request: &Request<Incoming>) -> Option<u64> {
    request.headers().get("range")?.to_str().ok()?.strip_prefix("bytes=")?.split('-').next()?.parse().ok()
}

const SLOW_STEP: Duration = Duration::from_millis(50);

async fn receive_slowly(request: Request<Incoming>, time: Duration) -> io::Result<Request<Body>> {
    let len = hyper::body::Body::size_hint(request.body()).lower();
    let (parts, mut body) = request.into_parts();
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let piece = frame.map_err(io::Error::other)?.into_data().unwrap_or_default();
        tokio::time::sleep(time.mul_f64(piece.len() as f64 / len as f64)).await;
        bytes.extend_from_slice(&piece);
    }
    Ok(Request::from_parts(parts, bytes.into()))
}

fn send_slowly(bytes: Vec<u8>, time: Duration) -> Body {
    let piece_len = bytes.len().div_ceil(time.div_duration_f64(SLOW_STEP) as usize);
    let pieces: Vec<Bytes> = bytes.chunks(piece_len).map(Bytes::copy_from_slice).collect();
    Body::http_body(StreamBody::new(futures_util::stream::iter(pieces).then(|piece| async {
        tokio::time::sleep(SLOW_STEP).await;
        Ok::<_, io::Error>(Frame::data(piece))
    })))
}

impl Shared {
    async fn answer(&self, request: Request<Incoming>) -> io::Result<Response<Body>> {
        self.requests.lock().unwrap().push(Seen {
            at: Instant::now(),
            method: request.method().clone(),
            uri: request.uri().to_string(),
            headers: request.headers().clone(),
        });
        let fault = self.policy.read().unwrap()(&request);
        match &fault {
            Fault::Delay(delay) => tokio::time::sleep(*delay).await,
            Fault::Hold(released) => drop(released.clone().wait_for(|released| *released).await),
            Fault::Answer(status, body) => {
                let _ = request.into_body().collect().await;
                return Ok(Response::builder()
                    .status(*status)
                    .header("etag", "\"0\"")
                    .body(body.clone().into())
                    .unwrap());
            }
            Fault::SlowDown(seconds) => {
                let _ = request.into_body().collect().await;
                let body = "<Error><Code>SlowDown</Code></Error>".to_owned().into();
                return Ok(Response::builder()
                    .status(503)
                    .header("retry-after", *seconds)
                    .body(body)
                    .unwrap());
            }
            Fault::Late(released) => {
                let request = receive_slowly(request, Duration::ZERO).await?;
                let (mut released, service) = (released.clone(), self.service.clone());
                tokio::spawn(async move {
                    drop(released.wait_for(|released| *released).await);
                    drop(service.call(request).await);
                    // Its sender learns from this that the work is done.
                    drop(released);
                });
                return Err(io::ErrorKind::ConnectionReset.into());
            }
            Fault::Cut => return Err(io::ErrorKind::ConnectionReset.into()),
            _ => {}
        }
        let is_virtual = request.headers()["host"].as_bytes().starts_with(b"bucket.");
        let path = self.root.join(if is_virtual { "bucket" } else { "" }).join(&request.uri().path()[1..]);
        let start = range_start(&request);
        let is_large_read = request.method() == Method::GET && start.is_some_and(|start| start > 0);
        let request = match fault {
            Fault::SlowLink(time) => receive_slowly(request, time).await?,
            _ => request.map(Body::from),
        };
        let mut response =
            self.service.call(request).await.map_err(|error| io::Error::other(format!("{error:?}")))?;
        let len =
            response.headers().get("content-length").map_or(0, |len| len.to_str().unwrap().parse().unwrap());
        self.bytes_served.fetch_add(len, Ordering::Relaxed);
        // s3s-fs reads 4 KiB at a time, which would take the processors from what is being tested.
        if response.status() == 206 && (is_large_read || !matches!(fault, Fault::None)) {
            let mut bytes = vec![0; len as usize];
            std::fs::File::open(path)?.read_exact_at(&mut bytes, start.unwrap())?;
            bytes
                .iter_mut()
                .step_by(1000)
                .filter(|_| matches!(fault, Fault::Garble))
                .for_each(|byte| *byte ^= 1);
            *response.body_mut() = match fault {
                Fault::CutAnswer => {
                    let half = Ok(Frame::data(Bytes::from(bytes).slice(..len as usize / 2)));
                    let frames = futures_util::stream::iter([
                        half,
                        Err(io::Error::from(io::ErrorKind::ConnectionReset)),
                    ]);
                    Body::http_body(StreamBody::new(frames))
                }
                Fault::SlowLink(time) => send_slowly(bytes, time),
                _ => bytes.into(),
            };
        }
        if matches!(fault, Fault::DeleteMarker) {
            response.headers_mut().insert("x-amz-delete-marker", "true".parse().unwrap());
        }
        if matches!(fault, Fault::LoseAnswer) {
            Err(io::ErrorKind::ConnectionReset.into())
        } else {
            Ok(response)
        }
    }

    async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let service = hyper::service::service_fn(|request| self.answer(request));
        let _ =
            hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
    }
}

impl S3Server {
    /// Opens another port on the same bucket.
    pub fn listen(&self, tls: Option<SslAcceptor>) -> u16 {
        self.accept(self.runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap(), tls)
    }

    fn accept(&self, listener: TcpListener, tls: Option<SslAcceptor>) -> u16 {
        let (port, shared) = (listener.local_addr().unwrap().port(), self.shared.clone());
        self.runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (shared, tls) = (shared.clone(), tls.clone());
                let _ = stream.set_nodelay(true);
                tokio::spawn(async move {
                    let Some(tls) = tls else { return shared.serve(stream).await };
                    let mut stream =
                        tokio_openssl::SslStream::new(Ssl::new(tls.context()).unwrap(), stream).unwrap();
                    if std::pin::Pin::new(&mut stream).accept().await.is_ok() {
                        shared.serve(stream).await;
                    }
                });
            }
        });
        port
    }

    pub fn misbehave(&self, policy: impl Fn(&Request<Incoming>) -> Fault + Send + Sync + 'static) {
        *self.shared.policy.write().unwrap() = Box::new(policy);
    }

    /// From now on this is the only valid access key.
    pub fn rotate_key(&self, access_key: &str) {
        *self.shared.valid_key.lock().unwrap() = access_key.into();
    }

    pub fn behave(&self) {
        self.misbehave(|_| Fault::None);
    }

    /// Those since the last call of this or of [`Self::traffic`].
    pub fn requests(&self) -> Vec<Seen> {
        std::mem::take(&mut self.shared.requests.lock().unwrap())
    }

    /// The requests and the bytes of answers since the last call.
    pub fn traffic(&self) -> (u64, u64) {
        (self.requests().len() as u64, self.shared.bytes_served.swap(0, Ordering::Relaxed))
    }

    /// The lines of an S3 configuration file for this server.
    pub fn config(&self) -> String {
        format!(
            "access-key = {ACCESS_KEY}\nsecret-key = {SECRET_KEY}\ns3-host = 127.0.0.1\ns3-port = {}\ns3-bucket = bucket",
            self.port
        )
    }
}

impl World {
    pub fn s3_server(&self) -> &S3Server {
        self.s3.get_or_init(|| {
            std::fs::create_dir_all(self.path("s3/bucket")).unwrap();
            let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(self.path("s3")).unwrap());
            let runtime = Runtime::new().unwrap();
            let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
            let port = listener.local_addr().unwrap().port();
            let valid_key = Arc::new(Mutex::new(ACCESS_KEY.to_owned()));
            builder.set_auth(ValidKey(valid_key.clone()));
            builder.set_host(SingleDomain::new(&format!("s3.localhost:{port}")).unwrap());
            let (requests, bytes_served) = Default::default();
            let policy = RwLock::new(Box::new(|_: &Request<Incoming>| Fault::None) as Policy);
            let shared = Arc::new(Shared {
                valid_key,
                root: self.path("s3"),
                service: builder.build(),
                policy,
                requests,
                bytes_served,
            });
            let server = S3Server { port, shared, runtime };
            server.accept(listener, None);
            server
        })
    }

    /// From now on the catalog is in the bucket, which makes it the directory `s3/bucket/cat`.
    pub fn on_s3(&self) -> &S3Server {
        let server = self.s3_server();
        self.export("BACKUP_PATH=s3://bucket/cat");
        self.export(&format!("PG_PROBACKUP_S3_HOST=127.0.0.1:{}", server.port));
        self.export(&format!("PG_PROBACKUP_S3_ACCESS_KEY={ACCESS_KEY}"));
        self.export(&format!("PG_PROBACKUP_S3_SECRET_ACCESS_KEY={SECRET_KEY}"));
        server
    }
}
