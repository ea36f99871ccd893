//! When a broker's certificate and its authority's expire.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio_rustls::rustls::pki_types::CertificateDer;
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
    signs_chain: impl Fn(&CertificateDer) -> bool,
) -> Option<SystemTime> {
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

fn parse<'a>(
    all: impl IntoIterator<Item = &'a CertificateDer<'a>>,
) -> impl Iterator<Item = X509Certificate<'a>> {
    all.into_iter().filter_map(|der| Some(X509Certificate::from_der(der).ok()?.1))
}

fn end_of(certificate: &X509Certificate) -> SystemTime {
    let seconds = certificate.validity().not_after.timestamp();
    UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0))
}
