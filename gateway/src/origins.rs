//! Refuses requests from other web pages, unless `http_origins` lists them. A browser lets any page send requests to
//! loopback, where a broker without users trusts whoever calls.

use std::net::{IpAddr, SocketAddr};

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use eddy_broker::Handle;
use eddy_protocol::Refusal;

use crate::connections::Remote;
use crate::failure::Failure;

const HEADERS: [(&str, &str); 6] = [
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    (
        "content-security-policy",
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("vary", "origin"),
    // nginx would otherwise hold a stream back until it fills a buffer.
    ("x-accel-buffering", "no"),
];

/// For a page of a listed origin, and for the question that its browser asks before most requests.
const SHARING_HEADERS: [(&str, &str); 1] =
    [("access-control-expose-headers", "etag, content-range, eddy-incomplete")];
const PREFLIGHT_HEADERS: [(&str, &str); 4] = [
    ("access-control-allow-methods", "GET, POST, PUT, DELETE"),
    (
        "access-control-allow-headers",
        "authorization, content-type, eddy-published, idempotency-key, if-none-match, if-range, last-event-id, range",
    ),
    ("access-control-allow-private-network", "true"),
    ("access-control-max-age", "600"),
];

#[derive(Clone)]
pub(crate) struct Site {
    broker: Handle,
    is_loopback: bool,
}

impl Site {
    pub fn new(address: SocketAddr, broker: Handle) -> Self {
        Self { broker, is_loopback: address.ip().to_canonical().is_loopback() }
    }

    /// Returns the request's origin, if that is listed.
    fn check(&self, path: &str, headers: &HeaderMap) -> Result<Option<HeaderValue>, &'static str> {
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let (host, listed) = (text("host"), &self.broker.settings().http_origins);
        // DNS rebinding: a page can make its own name resolve to loopback, and so pass for the same
        // origin.
        let is_open = || self.broker.identify(&Default::default()).is_ok();
        let is_known = |host| {
            is_localhost_or_address(host)
                || listed.iter().any(|origin| {
                    host_of(origin)
                        .is_some_and(|own| name_of(own).eq_ignore_ascii_case(name_of(host)))
                })
        };
        if self.is_loopback && !host.is_none_or(is_known) && is_open() {
            return Err(
                "a loopback broker without users answers only to localhost, its address, or a name in http_origins",
            );
        }
        if text("origin").is_some_and(|origin| listed.iter().any(|one| one == origin)) {
            return Ok(headers.get(header::ORIGIN).cloned());
        }
        let is_foreign = match text("sec-fetch-site") {
            // Following a link to the dashboard gives the other page nothing.
            _ if path == "/" => false,
            Some(site) => !matches!(site, "same-origin" | "none"),
            None => {
                text("origin").map(host_of).is_some_and(|origin| origin.is_none() || origin != host)
            }
        };
        if is_foreign {
            Err(
                "web pages from other origins may not use this broker, unless http_origins lists them",
            )
        } else {
            Ok(None)
        }
    }
}

fn host_of(origin: &str) -> Option<&str> {
    origin.split_once("://").map(|(_, host)| host)
}

/// A host without its port.
fn name_of(host: &str) -> &str {
    host.rsplit_once(':').filter(|_| !host.ends_with(']')).map_or(host, |(name, _)| name)
}

/// Whether a `Host` header is `localhost` or an IP address, which DNS cannot redirect.
fn is_localhost_or_address(host: &str) -> bool {
    name_of(host).eq_ignore_ascii_case("localhost")
        || name_of(host).trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

fn with_headers(mut response: Response, headers: &[(&'static str, &'static str)]) -> Response {
    headers.iter().for_each(|&(name, value)| {
        _ = response.headers_mut().insert(name, HeaderValue::from_static(value))
    });
    response
}

pub(crate) async fn guard(State(site): State<Site>, request: Request, next: Next) -> Response {
    let mut response = match site.check(request.uri().path(), request.headers()) {
        Ok(None) => next.run(request).await,
        Ok(Some(origin)) => {
            let mut response = match *request.method() {
                Method::OPTIONS => {
                    with_headers(StatusCode::NO_CONTENT.into_response(), &PREFLIGHT_HEADERS)
                }
                _ => with_headers(next.run(request).await, &SHARING_HEADERS),
            };
            response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            response
        }
        Err(reason) => {
            let remote = request.extensions().get().map_or("", |Remote(remote)| remote);
            site.broker.note_refusal(Refusal::Origin, remote, reason);
            Failure::new(StatusCode::FORBIDDEN, reason).into_response()
        }
    };
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    with_headers(response, &HEADERS)
}
