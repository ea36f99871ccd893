//! Putting a failed connection or a refused certificate into words, with its remedy.

use std::io;

use tokio_rustls::rustls::{self, AlertDescription, CertRevocationListError, CertificateError};

use crate::frame::{Close, CloseCode};

const USAGES: &str = "a broker's needs the extended key usages serverAuth and clientAuth";

/// The reason to give for a connection that has failed, or could not be made.
pub fn explain(error: &io::Error) -> Close {
    use CloseCode::{BadCertificate, Broken, Protocol};
    use rustls::Error::{AlertReceived, InvalidCertRevocationList, InvalidCertificate};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(cause @ (InvalidCertificate(_) | InvalidCertRevocationList(_))) => {
            Close::new(BadCertificate, describe("the other end's certificate", cause))
        }
        Some(AlertReceived(alert)) if let Some(cause) = distrust(*alert) => Close::new(
            BadCertificate,
            format!("the other end does not trust this end's certificate{cause}"),
        ),
        Some(rustls::Error::InvalidMessage(_)) => {
            Close::new(Protocol, "the other end does not speak TLS")
        }
        Some(other) => Close::new(Protocol, format!("TLS failed: {other}")),
        None if error.kind() == io::ErrorKind::UnexpectedEof => {
            Close::new(Broken, "the connection was closed")
        }
        None => Close::new(Broken, error),
    }
}

/// If an alert refuses a certificate, what it says of the cause.
fn distrust(alert: AlertDescription) -> Option<String> {
    use AlertDescription::*;
    Some(match alert {
        UnknownCA | DecryptError | BadCertificate | CertificateUnknown => String::new(),
        CertificateExpired => ": by its clock, that has expired or is not valid yet".into(),
        CertificateRevoked => ": that has been revoked".into(),
        UnsupportedCertificate => format!(": {USAGES}"),
        _ => return None,
    })
}

/// A sentence on why a certificate, called `subject`, is refused. This is plumbing between Eddy's own
/// crates.
#[doc(hidden)]
pub fn describe(subject: &str, error: &rustls::Error) -> String {
    use CertRevocationListError::{BadSignature, IssuerInvalidForCrl};
    let cause = match error {
        rustls::Error::InvalidCertificate(cause) => fault_of(cause),
        rustls::Error::InvalidCertRevocationList(BadSignature | IssuerInvalidForCrl) => {
            "cannot be checked: a revocation list has the name of its authority, but not a valid \
             signature from it; replace or remove that list"
                .into()
        }
        other => format!("will not do: {other}"),
    };
    format!("{subject} {cause}")
}

fn fault_of(error: &CertificateError) -> String {
    use CertificateError::*;
    // rustls passes these on from its verifier without variants of their own.
    let is = |name: &str| matches!(error, Other(cause) if format!("{cause:?}").contains(name));
    match error {
        // Two authorities may have one name, and then only the signature tells them apart.
        UnknownIssuer | BadSignature => {
            "is from another authority, is self-signed, or lacks its intermediate certificates"
                .into()
        }
        Expired | ExpiredContext { .. } => "has expired; renew it, or check the clock".into(),
        NotValidYet | NotValidYetContext { .. } => "is not valid yet; check the clock".into(),
        Revoked => "has been revoked".into(),
        InvalidPurpose | InvalidPurposeContext { .. } => format!("is for another use: {USAGES}"),
        NotValidForNameContext { expected, presented } if presented.is_empty() => format!(
            "has no subject alternative name; make one for {} with `eddy certificate`",
            expected.to_str()
        ),
        _ if is("CaUsedAsEndEntity") => {
            "is an authority's own (CA:TRUE), as self-signed ones often are; a broker needs one \
             that an authority has signed, which `eddy certificate` makes"
                .into()
        }
        _ if is("UnsupportedCertVersion") => format!(
            "is of X.509 version 1, with no extensions; {USAGES}, and subject alternative names"
        ),
        _ if is("NameConstraintViolation") => {
            "has a name that its authority's name constraints forbid".into()
        }
        other => format!("will not do: {other}"),
    }
}
