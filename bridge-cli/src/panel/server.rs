//! Serves the page and its API over HTTP.

use std::convert::Infallible;
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;

use super::admission::Address;
use super::api::{Api, Failure};
use super::assets;

const LARGEST_HEAD: usize = 16 << 10;
/// Enough to name several thousand plugins.
const LARGEST_BODY: usize = 1 << 20;
const MOST_CONNECTIONS: usize = 64;
/// How long a client may take to send a request's head, and again its body.
const READ_LIMIT: Duration = Duration::from_secs(10);

/// The page loads only its own files, and the browser refuses to parse any string as HTML for it.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

type Answer = Response<Full<Bytes>>;

struct Site {
    address: Address,
    api: Api,
}

/// A server that has its address, and has yet to answer.
pub struct Server {
    listener: TcpListener,
    site: Arc<Site>,
}

impl Server {
    /// Takes a free port on loopback, for a panel of the stubs in `stub_folder`.
    pub fn bind(stub_folder: PathBuf) -> anyhow::Result<Self> {
        let listener =
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot listen on 127.0.0.1")?;
        listener.set_nonblocking(true)?;
        let address =
            Address::new(listener.local_addr()?.port()).context("cannot read /dev/urandom")?;
        let site = Arc::new(Site {
            address,
            api: Api::new(stub_folder),
        });
        Ok(Self { listener, site })
    }

    pub fn url(&self) -> String {
        self.site.address.url()
    }

    /// Answers until the process is ended.
    pub fn serve(self) -> anyhow::Result<Infallible> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        runtime.block_on(async {
            let listener = tokio::net::TcpListener::from_std(self.listener)?;
            let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
            loop {
                let place = Arc::clone(&places).acquire_owned().await?;
                let Ok((stream, peer)) = listener.accept().await else {
                    // The process may be short of descriptors for a moment.
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                if self.site.address.is_from_another_user(peer) {
                    continue;
                }
                let site = Arc::clone(&self.site);
                let service = service_fn(move |request| {
                    let site = Arc::clone(&site);
                    async {
                        Ok::<_, Infallible>(answer(site, request).await.unwrap_or_else(refusal))
                    }
                });
                let connection = http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(READ_LIMIT)
                    .max_buf_size(LARGEST_HEAD)
                    .serve_connection(TokioIo::new(stream), service);
                tokio::spawn(async move {
                    // A connection that fails concerns only its client.
                    let _ = connection.await;
                    drop(place);
                });
            }
        })
    }
}

async fn answer(site: Arc<Site>, request: Request<Incoming>) -> Result<Answer, Failure> {
    let route = site.address.route(&request);
    let route = route
        .map_err(|reason| Failure::new(StatusCode::FORBIDDEN, reason))?
        .to_owned();
    let method = request.method().clone();
    if let Some((media_type, text)) = assets::find(&route).filter(|_| method == Method::GET) {
        return Ok(respond(StatusCode::OK, media_type, text));
    }
    let body = match method {
        Method::GET => None,
        Method::POST => Some(read_body(request).await?),
        _ => {
            return Err(Failure::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "The panel takes GET and POST.",
            ));
        }
    };
    let work = tokio::task::spawn_blocking(move || match body {
        None => site.api.get(&route),
        Some(body) => site.api.post(&route, &body),
    });
    let value = work.await.map_err(anyhow::Error::from)??;
    Ok(respond(
        StatusCode::OK,
        "application/json",
        value.to_string(),
    ))
}

async fn read_body(request: Request<Incoming>) -> Result<Bytes, Failure> {
    let too_large = || {
        Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "The request is larger than 1 MiB.",
        )
    };
    if request.body().size_hint().lower() > LARGEST_BODY as u64 {
        return Err(too_large());
    }
    // No form can send this type, and a script of another site would have to ask first.
    let media_type = request.headers().get(header::CONTENT_TYPE);
    if !media_type.is_some_and(|text| text.as_bytes().starts_with(b"application/json")) {
        return Err(Failure::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "The request must be JSON.",
        ));
    }
    let body = Limited::new(request.into_body(), LARGEST_BODY).collect();
    match tokio::time::timeout(READ_LIMIT, body).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        _ => Err(Failure::new(
            StatusCode::BAD_REQUEST,
            "The request did not arrive whole.",
        )),
    }
}

fn refusal(failure: Failure) -> Answer {
    respond(failure.status, "text/plain; charset=utf-8", failure.message)
}

fn respond(status: StatusCode, media_type: &'static str, body: impl Into<Bytes>) -> Answer {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (response.headers_mut())
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
