//! An overlay's certificate authority, which issues and revokes brokers' certificates.

mod authority;
mod certificate;
mod revocation;

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use eddy_protocol::transport::TlsError;
use rcgen::{
    CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose,
};

use self::authority::SigningAuthority;
pub(crate) use self::certificate::Certificate;
pub(crate) use self::revocation::Revocations;
use crate::error::DeployError;
use crate::hosts::is_host;
use crate::secrets::write_secret;

pub(crate) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The files in an authority's folder.
pub(crate) const AUTHORITY: &str = "ca.pem";
const AUTHORITY_KEY: &str = "ca.key";

/// Every certificate is good for these too, so that a broker can be reached through a tunnel.
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// A certificate authority with its key, which issues brokers' certificates.
#[derive(Debug)]
pub struct Signer {
    folder: PathBuf,
    authority: SigningAuthority,
    days: u32,
    is_new: bool,
    warnings: Vec<String>,
}

impl Signer {
    /// The longest life of a broker's certificate, and the default. Apple's systems refuse longer ones.
    pub const MOST_DAYS: u32 = 825;

    /// The file in the authority's folder that [`revoke`](Self::revoke) writes for brokers.
    pub const REVOCATION_LIST: &str = "crl.pem";

    /// The file that it writes for clients: the authority's certificate, followed by that list.
    pub const AUTHORITY_WITH_LIST: &str = "ca-with-crl.pem";

    /// The authority in a folder's `ca.pem` and `ca.key`, which are made if neither is there. It may
    /// be a root or an intermediate, with an RSA, EC or Ed25519 key.
    pub fn open(folder: &Path) -> Result<Self, DeployError> {
        let is_new = !folder.join(AUTHORITY).exists() && !folder.join(AUTHORITY_KEY).exists();
        let mut warnings = Vec::new();
        if !folder.join(AUTHORITY).exists() {
            warnings.extend(SigningAuthority::create(folder)?);
        }
        let authority = SigningAuthority::read(folder)?;
        warnings.extend(authority.wider_trust());
        Ok(Self { folder: folder.into(), authority, days: Self::MOST_DAYS, is_new, warnings })
    }

    /// Has the certificates that it issues last so many days, from 1 to [`MOST_DAYS`](Self::MOST_DAYS).
    pub fn with_days(self, days: u32) -> Result<Self, DeployError> {
        match days {
            1..=Self::MOST_DAYS => Ok(Self { days, ..self }),
            _ => Err(DeployError(format!("a certificate lasts 1 to {} days", Self::MOST_DAYS))),
        }
    }

    /// Whether [`open`](Self::open) had to make it.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// What its user should know before relying on the certificates that it issues.
    pub fn warnings(&self) -> Vec<String> {
        let expires = self.authority.own.expires;
        let is_first = expires < SystemTime::now() + DAY * self.days;
        let early = is_first.then(|| {
            let date = date_of(expires);
            format!("the authority expires on {date}, before its certificates; replace it by then")
        });
        self.warnings.iter().cloned().chain(early).collect()
    }

    /// Writes a new key, and a certificate for a broker that is reached by these names or addresses.
    /// A name may start with `*.`. A certificate that is replaced is kept in a file beside it, whose
    /// name ends in `.old`, so that it can still be revoked.
    pub fn issue(
        &self,
        hosts: &[String],
        certificate: &Path,
        key_file: &Path,
    ) -> Result<(), DeployError> {
        hosts.iter().try_for_each(|host| check_name(host))?;
        let others = LOOPBACK.into_iter().filter(|name| hosts.iter().all(|host| host != name));
        let names = Vec::from_iter(hosts.iter().cloned().chain(others.map(String::from)));
        let mut params =
            valid_from_yesterday(CertificateParams::new(names)?, "Eddy broker", self.days);
        // Both ends of the validity count toward the limit, and so does the day that is backdated.
        let latest = params.not_before + DAY * Self::MOST_DAYS - Duration::from_secs(1);
        params.not_after = params.not_after.min(latest);
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        let chain = self.authority.sign_certificate(params, &key)?;
        revocation::keep_replaced(certificate)?;
        write_secret(key_file, &key.serialize_pem())?;
        write_secret(certificate, &chain)
    }

    /// Revokes the certificate in each of these files, and those that it replaced. Returns how many
    /// had not been revoked before.
    pub fn revoke(&self, certificates: &[PathBuf]) -> Result<usize, DeployError> {
        revocation::revoke(&self.folder, &self.authority, certificates)
    }
}

fn check_name(host: &str) -> Result<(), DeployError> {
    match host.strip_prefix("*.") {
        None if is_host(host) => Ok(()),
        // TLS libraries match no name against a wildcard with less after it.
        Some(domain) if is_host(domain) && domain.trim_matches('.').contains('.') => Ok(()),
        _ if host.contains('*') => Err(DeployError(format!(
            "{host:?} is no valid wildcard: write * and then two labels or more, as in *.example.org"
        ))),
        _ => Err(DeployError(format!("{host:?} is not a host's name or address"))),
    }
}

/// Validity starts a day ago, since another machine's clock may be behind.
fn valid_from_yesterday(mut params: CertificateParams, name: &str, days: u32) -> CertificateParams {
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + DAY * days).into();
    params
}

/// The day in UTC, as `2030-12-31`.
pub fn date_of(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()[..10].into()
}

fn to_pem(label: &str, der: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), config)
}

impl From<rcgen::Error> for DeployError {
    fn from(error: rcgen::Error) -> Self {
        Self(format!("cannot make a certificate: {error}"))
    }
}

impl From<TlsError> for DeployError {
    fn from(error: TlsError) -> Self {
        Self(error.0)
    }
}
