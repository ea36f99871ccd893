//! `POST /ticket`. A ticket stands for a user's token for a short while, so that a page need not hold the token.
//!
//! It is the token and the time at which the ticket ends, encrypted under a key that follows from the token's hash. So no
//! broker keeps anything for it: any broker that has the user can read it, after a restart too, and none can once the user's
//! token has been replaced.

use std::time::Duration;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, Request};
use axum::http::{HeaderValue, StatusCode, Uri, header};
use axum::response::Response;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use eddy_broker::Handle;
use eddy_broker::settings::parse_duration;
use eddy_protocol::{AccessToken, Timestamp, TokenHash};
use serde::Deserialize;

use crate::cipher::Cipher;
use crate::failure::{Failure, json};

/// With the version of the format. What follows, in base64, is the start of the token's hash, a nonce, and the ciphertext.
const PREFIX: &str = "ticket1.";
const HINT_BYTES: usize = 8;

const DEFAULT_TTL: Duration = Duration::from_secs(300);
const LONGEST_TTL: Duration = Duration::from_secs(3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Options {
    ttl: Option<String>,
}

pub(crate) fn issue(
    token: &AccessToken,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<Response, Failure> {
    let ttl = options?
        .ttl
        .as_deref()
        .map_or(Ok(DEFAULT_TTL), parse_duration)
        .map_err(|expected| Failure::bad(format_args!("ttl: {expected}")))?;
    if ttl.is_zero() || ttl > LONGEST_TTL {
        return Err(Failure::bad("ttl: expected a time above zero, and of at most 1h"));
    }
    let (hash, ends) = (token.hash(), Timestamp::now() + ttl);
    let sealed =
        cipher_of(&hash).encrypt([&ends.0.to_be_bytes(), token.reveal().as_bytes()].concat());
    let ticket = BASE64_URL_SAFE_NO_PAD.encode([&hash.0[..HINT_BYTES], &sealed].concat());
    let expires = humantime::format_rfc3339_millis(ends.into()).to_string();
    Ok(json(&serde_json::json!({ "ticket": format!("{PREFIX}{ticket}"), "expires": expires })))
}

pub(crate) fn is_ticket(text: &str) -> bool {
    text.starts_with(PREFIX)
}

/// The token that a ticket stands for.
pub(crate) fn redeem(broker: &Handle, ticket: &str) -> Result<AccessToken, &'static str> {
    let open = || {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(ticket.strip_prefix(PREFIX)?).ok()?;
        let (hint, sealed) = bytes.split_at_checked(HINT_BYTES)?;
        let text =
            cipher_of(&broker.find_token_hash(|hash| hash.0.starts_with(hint))?).decrypt(sealed)?;
        let (ends, token) = text.split_first_chunk()?;
        Some((Timestamp(u64::from_be_bytes(*ends)), AccessToken::new(str::from_utf8(token).ok()?)))
    };
    let (ends, token) = open().ok_or("the ticket is not one of any user's")?;
    if Timestamp::now() < ends { Ok(token) } else { Err("the ticket has expired") }
}

fn cipher_of(hash: &TokenHash) -> Cipher {
    Cipher(blake3::derive_key("eddy ticket key 1", &hash.0))
}

/// Moves the parameter `ticket` of any route to the header `Authorization`, unless there is one.
pub(crate) async fn take_from_query(mut request: Request) -> Result<Request, Failure> {
    let pairs = request.uri().query().unwrap_or_default().split('&');
    let (tickets, others): (Vec<_>, Vec<_>) = pairs.partition(|pair| pair.starts_with("ticket="));
    let Some(ticket) = tickets.first().map(|pair| &pair["ticket=".len()..]) else {
        return Ok(request);
    };
    // Proxies log URLs, so a token itself must never work in one.
    let bearer =
        HeaderValue::try_from(format!("Bearer {ticket}")).ok().filter(|_| is_ticket(ticket));
    let uri = Uri::try_from(format!("{}?{}", request.uri().path(), others.join("&"))).ok();
    let wrong = || {
        Failure::new(StatusCode::UNAUTHORIZED, "ticket: expected one that POST /ticket has given")
    };
    let (bearer, uri) = bearer.zip(uri).ok_or_else(wrong)?;
    request.headers_mut().entry(header::AUTHORIZATION).or_insert(bearer);
    *request.uri_mut() = uri;
    Ok(request)
}
