//! Refuses requests from other web pages. A browser lets any page send requests to loopback, where
//! a broker without users trusts whoever calls.

use std::net::{IpAddr, SocketAddr};

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use eddy_broker::Handle;
use eddy_protocol::Refusal;

use crate::connections::Remote;
use crate::failure::Failure;

const HEADERS: [(&str, &str); 4] = [
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    (
        "content-security-policy",
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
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

    fn check(&self, path: &str, headers: &HeaderMap) -> Result<(), &'static str> {
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let host = text("host");
        // DNS rebinding: a page can make its own name resolve to loopback, and so pass for the same
        // origin.
        let is_open = || self.broker.identify(&Default::default()).is_ok();
        if self.is_loopback && !host.is_none_or(is_localhost_or_address) && is_open() {
            return Err("a loopback broker without users answers only to localhost or its address");
        }
        let origin = text("origin").map(|origin| origin.split_once("://").map(|(_, host)| host));
        let is_foreign = match text("sec-fetch-site") {
            // Following a link to the dashboard gives the other page nothing.
            _ if path == "/" => false,
            Some(site) => !matches!(site, "same-origin" | "none"),
            None => origin.is_some_and(|origin| origin.is_none() || origin != host),
        };
        if is_foreign {
            Err("web pages from other origins may not use this broker")
        } else {
            Ok(())
        }
    }
}

/// Whether a `Host` header is `localhost` or an IP address, which DNS cannot redirect.
fn is_localhost_or_address(host: &str) -> bool {
    let name =
        host.rsplit_once(':').filter(|_| !host.ends_with(']')).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

pub(crate) async fn guard(State(site): State<Site>, request: Request, next: Next) -> Response {
    let mut response = match site.check(request.uri().path(), request.headers()) {
        Ok(()) => next.run(request).await,
        Err(reason) => {
            let remote = request.extensions().get().map_or("", |Remote(remote)| remote);
            site.broker.note_refusal(Refusal::Origin, remote, reason);
            Failure::new(StatusCode::FORBIDDEN, reason).into_response()
        }
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
