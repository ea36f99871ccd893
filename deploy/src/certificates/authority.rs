//! An authority's certificate and key: making them, checking those that a user brings, and signing.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use eddy_protocol::transport::{self, Authority, TlsError};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName, IsCa,
    Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, PublicKeyData, SigningKey,
};
use x509_parser::prelude::{ParsedExtension, X509Version};

use super::{AUTHORITY, AUTHORITY_KEY, Certificate, date_of, valid_from_yesterday};
use crate::error::DeployError;
use crate::secrets::write_secret;

/// Ten years. Replacing an authority takes a new file at every client.
const DAYS: u32 = 3653;

const NAME: &str = "Eddy overlay";

#[derive(Debug)]
pub(super) struct SigningAuthority {
    file: PathBuf,
    /// The certificate in that file that the key belongs to.
    pub own: Certificate,
    /// Those in the file that lead from it toward a root, in that order.
    above: Vec<Certificate>,
    key: KeyPair,
}

impl SigningAuthority {
    /// Writes a root's certificate, and its key unless that is there. It may return a warning.
    pub fn create(folder: &Path) -> Result<Option<String>, DeployError> {
        let (file, key_file) = (folder.join(AUTHORITY), folder.join(AUTHORITY_KEY));
        let (key, name, warning) = if key_file.exists() {
            let warning = format!(
                "{} was missing, and has been made anew for its key; if brokers have the old one, \
                 copy that back and make their certificates again",
                file.display()
            );
            // The first release gave every authority this name, so its certificates stay valid.
            (read_key(&key_file)?, NAME.into(), Some(warning))
        } else {
            let key = KeyPair::generate()?;
            write_secret(&key_file, &key.serialize_pem())?;
            // Revocation lists are matched to authorities by name, so no two may share one.
            (key, format!("{NAME} {:08x}", rand::random::<u32>()), None)
        };
        let mut params = valid_from_yesterday(CertificateParams::default(), &name, DAYS);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        write_secret(&file, &params.self_signed(&key)?.pem()).map(|()| warning)
    }

    pub fn read(folder: &Path) -> Result<Self, DeployError> {
        let (file, key_file) = (folder.join(AUTHORITY), folder.join(AUTHORITY_KEY));
        let (key, mut all) = (read_key(&key_file)?, Certificate::read_all(&file)?);
        let has_key = |one: &&Certificate| {
            *one.fields().public_key().subject_public_key.data == *key.der_bytes()
        };
        let own = all.iter().filter(has_key).max_by_key(|one| one.expires).cloned();
        let own = own.ok_or_else(|| {
            let cause =
                format_args!("this is not the key of any certificate in {}", file.display());
            DeployError::in_file(&key_file, cause)
        })?;
        let mut above = Vec::new();
        while let last = above.last().unwrap_or(&own)
            && !last.is_from(last)
            && let Some(next) = all.iter().position(|one| last.is_from(one))
        {
            above.push(all.swap_remove(next));
        }
        Ok(Self { file, own, above, key })
    }

    /// A warning, if the file also holds an authority that has signed this one.
    pub fn wider_trust(&self) -> Option<String> {
        Some(format!(
            "{} holds {:?} too, so any certificate under that can join as a peer; to let in only \
             those of {:?}, keep only its certificate there",
            self.file.display(),
            self.above.last()?.fields().subject().to_string(),
            self.own.fields().subject().to_string(),
        ))
    }

    /// Returns a broker's certificate and the intermediates above it as PEM, if peers would take them.
    pub fn sign_certificate(
        &self,
        mut params: CertificateParams,
        key: &KeyPair,
    ) -> Result<String, DeployError> {
        self.check_can_issue().map_err(|cause| DeployError::in_file(&self.file, cause))?;
        params.use_authority_key_identifier_extension = self.key_identifier().is_some();
        let der = self.with_own_name(params.signed_by(key, &self.issuer())?.der())?;
        let issuers = [&self.own].into_iter().chain(&self.above);
        let intermediates = issuers.filter(|one| !one.is_from(one)).cloned();
        let chain =
            Vec::from_iter([Certificate::new(der.into())?].into_iter().chain(intermediates));
        let authority = Authority::of(vec![self.own.der.clone()])?;
        Certificate::check_chain(&chain, &authority).map_err(|cause| {
            let names = "a broker's names include localhost, 127.0.0.1 and ::1";
            let cause =
                format_args!("this authority cannot sign for the broker: {cause} ({names})");
            DeployError::in_file(&self.file, cause)
        })?;
        Ok(chain.iter().map(Certificate::pem).collect())
    }

    pub fn sign_list(
        &self,
        mut params: CertificateRevocationListParams,
    ) -> Result<Vec<u8>, DeployError> {
        if self.own.fields().key_usage().ok().flatten().is_some_and(|usage| !usage.value.crl_sign())
        {
            let cause = "this authority cannot revoke, since it lacks the key usage cRLSign; have \
                         its certificate made again with that, or replace the authority";
            return Err(DeployError::in_file(&self.file, cause));
        }
        params.key_identifier_method = self.key_identifier().unwrap_or(KeyIdMethod::Sha256);
        self.with_own_name(params.signed_by(&self.issuer())?.der())
    }

    /// Whether a certificate is one of its own. Where the certificate names its issuer's key, that
    /// tells two authorities of one name apart.
    pub fn has_signed(&self, certificate: &Certificate) -> bool {
        let fields = certificate.fields();
        let named = fields.extensions().iter().find_map(|one| match one.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(named) => named.key_identifier.as_ref(),
            _ => None,
        });
        let keys =
            named.map(|id| KeyIdMethod::PreSpecified(id.0.into())).zip(self.key_identifier());
        certificate.is_from(&self.own) && keys.is_none_or(|(named, own)| named == own)
    }

    fn check_can_issue(&self) -> Result<(), String> {
        let fields = self.own.fields();
        let usage = fields.key_usage().ok().flatten();
        let purposes = fields.extended_key_usage().ok().flatten();
        // A certificate of version 1 has no extensions, so it cannot say that it is an authority's.
        if !fields.is_ca() && fields.version() != X509Version::V1 {
            Err("this is not an authority's certificate: it lacks basicConstraints CA:TRUE".into())
        } else if usage.is_some_and(|usage| !usage.value.key_cert_sign()) {
            Err("this authority cannot sign certificates: it lacks the key usage keyCertSign"
                .into())
        } else if purposes.is_some_and(|all| !(all.value.server_auth && all.value.client_auth)) {
            Err("this authority's extended key usages must allow serverAuth and clientAuth".into())
        } else if self.own.expires < SystemTime::now() {
            Err(format!("this authority expired on {}; replace it", date_of(self.own.expires)))
        } else {
            Ok(())
        }
    }

    fn key_identifier(&self) -> Option<KeyIdMethod> {
        self.own.fields().extensions().iter().find_map(|one| match one.parsed_extension() {
            ParsedExtension::SubjectKeyIdentifier(id) => {
                Some(KeyIdMethod::PreSpecified(id.0.into()))
            }
            _ => None,
        })
    }

    /// It has an empty name, which [`with_own_name`](Self::with_own_name) replaces.
    fn issuer(&self) -> Issuer<'_, &KeyPair> {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.key_identifier_method = self.key_identifier().unwrap_or(KeyIdMethod::Sha256);
        Issuer::new(params, &self.key)
    }

    /// Puts this authority's name into a certificate or a revocation list, and signs that again.
    ///
    /// The issuer's name must match byte for byte, and rcgen cannot write every name: it keeps one
    /// value of each attribute, where `DC=example, DC=org` has two.
    fn with_own_name(&self, signed: &[u8]) -> Result<Vec<u8>, DeployError> {
        const EMPTY_NAME: [u8; 2] = [0x30, 0];
        let split = |der: &[u8]| {
            yasna::parse_der(der, |all| all.collect_sequence_of(|one| one.read_der()))
                .expect("rcgen writes a sequence")
        };
        let join = |parts: &[Vec<u8>]| {
            yasna::construct_der(|writer| {
                writer.write_sequence(|all| parts.iter().for_each(|one| all.next().write_der(one)))
            })
        };
        // The parts are the content, the signature's algorithm, and the signature.
        let mut parts = split(signed);
        let mut content = split(&parts[0]);
        let name = content.iter_mut().find(|field| **field == EMPTY_NAME);
        *name.expect("the issuer's name is empty") = self.own.fields().subject().as_raw().into();
        parts[0] = join(&content);
        let signature = self.key.sign(&parts[0])?;
        parts[2] = yasna::construct_der(|writer| {
            writer.write_bitvec_bytes(&signature, signature.len() * 8)
        });
        Ok(join(&parts))
    }
}

fn read_key(file: &Path) -> Result<KeyPair, DeployError> {
    if !file.exists() {
        let cause =
            "it is missing; certificates can be made only with the key of the ca.pem beside it";
        return Err(DeployError::in_file(file, cause));
    }
    Ok(transport::read_file(file, |pem| {
        KeyPair::try_from(&transport::private_key(pem)?).map_err(|_| {
            let kinds = "RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519";
            TlsError(format!("the key is damaged, or is not {kinds}"))
        })
    })?)
}
