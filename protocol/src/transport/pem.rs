//! Reading certificates, keys and revocation lists from PEM text.

use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer,
};

use super::TlsError;

/// The certificates in PEM text. There is at least one.
pub fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let all = sections(pem).filter(|all| !all.is_empty());
    all.ok_or_else(|| expected("a certificate", "x509", pem))
}

/// The first private key in PEM text, as PKCS#8, PKCS#1 or SEC1. This is plumbing between Eddy's own
/// crates.
#[doc(hidden)]
pub fn private_key(pem: &[u8]) -> Result<PrivateKeyDer<'static>, TlsError> {
    let text = tidy(pem);
    if ["BEGIN ENCRYPTED", "Proc-Type: 4,ENCRYPTED"].iter().any(|mark| text.contains(mark)) {
        return Err(TlsError(
            "expected a private key with no password; `openssl pkey -in FILE -out NEW` removes it"
                .into(),
        ));
    }
    // The parser's own error may quote a line of the key.
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|_| expected("a private key", "pkey", pem))
}

/// The certificate revocation lists in PEM text. There is at least one. This is plumbing too.
#[doc(hidden)]
pub fn revocation_lists(
    pem: &[u8],
) -> Result<Vec<CertificateRevocationListDer<'static>>, TlsError> {
    let all = sections(pem).filter(|all| !all.is_empty());
    all.ok_or_else(|| expected("a certificate revocation list", "crl", pem))
}

/// Every section of one kind, or `None` if the text is damaged.
pub(super) fn sections<T: PemObject>(pem: &[u8]) -> Option<Vec<T>> {
    T::pem_slice_iter(tidy(pem).as_bytes()).collect::<Result<_, _>>().ok()
}

/// PEM is ASCII, so dropping every other byte removes byte-order marks and undoes UTF-16. The parser
/// also needs each boundary at the start of a line, which indenting or joining files can spoil.
fn tidy(pem: &[u8]) -> String {
    let ascii = pem.iter().filter(|byte| (1..0x80).contains(*byte)).map(|&byte| char::from(byte));
    let text = String::from_iter(ascii).replace("-----BEGIN ", "\n-----BEGIN ");
    text.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]).collect()
}

fn expected(what: &str, openssl_command: &str, bytes: &[u8]) -> TlsError {
    let remedy = match bytes {
        // A sequence with a length of over 127 bytes, or a short one that starts with a number.
        [0x30, 0x81..=0x84, ..] | [0x30, _, 2, ..] => format!(
            "; this looks like DER, which `openssl {openssl_command} -inform DER -in FILE` converts"
        ),
        _ => String::new(),
    };
    TlsError(format!("expected {what}, in PEM form{remedy}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: &str = "-----BEGIN CERTIFICATE-----\nAQID\n-----END CERTIFICATE-----";

    #[test]
    fn files_read_the_same_however_they_were_saved_or_joined() {
        let two = format!("{ONE}\n{ONE}\n");
        let forms = [
            format!("\u{feff}{ONE}\r\n\u{feff}{ONE}").into_bytes(),
            format!("{ONE}{ONE}").into_bytes(),
            two.replace('\n', "\t\r  ").into_bytes(),
            format!("\u{feff}{two}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        for form in forms {
            assert_eq!(certificates(&form).unwrap(), vec![CertificateDer::from(vec![1, 2, 3]); 2]);
        }
    }
}
