//! When a broker's certificate and its authority's expire.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use eddy_protocol::transport::Authority;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tracing::warn;
use x509_parser::prelude::{FromDer, X509Certificate};

/// A certificate that expires within this time is warned of.
const WARNING_PERIOD: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// The earliest end of validity among these certificates, or `None` if none can be read.
pub(super) fn of_chain(chain: &[CertificateDer]) -> Option<SystemTime> {
    parse(chain).map(|certificate| end_of(&certificate)).min()
}

/// The end of validity of the authority that signs `chain`, or failing that the earliest of them all.
pub(super) fn of_authority(
    authorities: &[CertificateDer],
    chain: &[CertificateDer],
    chain_expires: SystemTime,
) -> Option<SystemTime> {
    // The chain is checked at the last moment of its validity, so that an expired one has a signer too.
    let at = UnixTime::since_unix_epoch(chain_expires.duration_since(UNIX_EPOCH).ok()?);
    let signs_chain = |authority: &CertificateDer| {
        Authority::of(vec![authority.clone()]).is_ok_and(|one| one.check_broker(chain, at).is_ok())
    };
    // An authority that was renewed with the same key may be listed twice, and the later one counts.
    let signers = parse(authorities.iter().filter(|authority| signs_chain(authority)));
    signers.map(|signer| end_of(&signer)).max().or_else(|| of_chain(authorities))
}

pub(super) fn warn_if_near(what: &str, end: SystemTime, remedy: &str) {
    let date = humantime::format_rfc3339_seconds(end);
    match end.duration_since(SystemTime::now()) {
        Ok(left) if left > WARNING_PERIOD => {}
        Ok(_) => warn!("{what} expires at {date}; {remedy}"),
        Err(_) => warn!("{what} expired at {date}; {remedy}"),
    }
}

pub(super) fn parse<'a>(
    all: impl IntoIterator<Item = &'a CertificateDer<'a>>,
) -> impl Iterator<Item = X509Certificate<'a>> {
    all.into_iter().filter_map(|der| Some(X509Certificate::from_der(der).ok()?.1))
}

fn end_of(certificate: &X509Certificate) -> SystemTime {
    let seconds = certificate.validity().not_after.timestamp();
    UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0))
}
