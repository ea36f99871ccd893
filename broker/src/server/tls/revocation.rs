//! Finding revocation lists that TLS would pass over in silence.

use eddy_protocol::transport::Authority;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tracing::warn;
use x509_parser::prelude::{CertificateRevocationList, FromDer};

use super::expiry::parse;

/// `issuers` are the authorities and intermediates that the broker knows.
pub(super) fn warn_of_unused_lists<'a>(
    authority: &Authority,
    issuers: impl Iterator<Item = &'a CertificateDer<'a>>,
) {
    let issuers = Vec::from_iter(parse(issuers));
    let lists = authority.revocation_lists().iter();
    let lists = lists.filter_map(|der| Some(CertificateRevocationList::from_der(der).ok()?.1));
    let lists = Vec::from_iter(lists);
    for (index, list) in lists.iter().enumerate() {
        let name = list.issuer();
        let in_use = lists[..index].iter().find(|other| other.issuer().as_raw() == name.as_raw());
        if issuers.iter().all(|issuer| issuer.subject().as_raw() != name.as_raw()) {
            warn!("a revocation list is from {:?}, which is not in tls.ca", name.to_string());
        } else if in_use.is_some_and(|other| other.as_raw() != list.as_raw()) {
            warn!(
                "there are several revocation lists from {:?}, and only the last counts; keep only \
                 the newest",
                name.to_string()
            );
        }
    }
}
