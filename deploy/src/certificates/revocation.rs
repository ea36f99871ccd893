//! An authority's revocation list, and the record of replaced certificates that may have to go on it.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use eddy_protocol::transport::{self, Authority};
use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams, SerialNumber};
use rustls_pki_types::CertificateRevocationListDer;
use x509_parser::prelude::{CertificateRevocationList, FromDer};

use super::authority::SigningAuthority;
use super::certificate::time_of;
use super::{AUTHORITY, Certificate, DAY, Signer, to_pem};
use crate::error::DeployError;
use crate::secrets::write_secret;

/// The authorities of a folder, and their revocation lists.
pub(crate) struct Revocations {
    authorities: Vec<Certificate>,
    /// Also those of authorities that have left `ca.pem`, so that a revoked broker stays revoked.
    lists: Vec<CertificateRevocationListDer<'static>>,
}

impl Revocations {
    pub fn read(folder: &Path) -> Result<Self, DeployError> {
        let (authority, file) = (folder.join(AUTHORITY), folder.join(Signer::REVOCATION_LIST));
        let mut trusted = Authority::load(&authority)?;
        if file.exists() {
            trusted = transport::read_file(&file, |pem| trusted.with_revocation_lists(pem))?;
        }
        let authorities = Certificate::read_all(&authority)?;
        let lists = Vec::from_iter(trusted.revocation_lists().iter().rev().cloned());
        if lists.iter().any(|der| CertificateRevocationList::from_der(der).is_err()) {
            return Err(DeployError::in_file(&file, "a revocation list is damaged"));
        }
        Ok(Self { authorities, lists })
    }

    pub fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    pub fn has(&self, certificate: &Certificate) -> bool {
        let fields = certificate.fields();
        let lists = self.lists.iter().map(parse);
        lists.filter(|list| list.issuer().as_raw() == fields.issuer().as_raw()).any(|list| {
            list.iter_revoked_certificates().any(|entry| *entry.serial() == fields.serial)
        })
    }

    /// The lists of the present authorities.
    pub fn lists_pem(&self) -> String {
        let is_current = |list: &&_| self.authorities.iter().any(|one| is_from(&parse(list), one));
        to_lists_pem(self.lists.iter().filter(is_current))
    }

    /// Writes the file with which clients refuse revoked brokers, and returns its path.
    pub fn write_for_clients(&self, folder: &Path) -> Result<PathBuf, DeployError> {
        let authorities = String::from_iter(self.authorities.iter().map(Certificate::pem));
        let file = folder.join(Signer::AUTHORITY_WITH_LIST);
        write_secret(&file, &(authorities + &self.lists_pem())).map(|()| file)
    }
}

pub(super) fn revoke(
    folder: &Path,
    authority: &SigningAuthority,
    files: &[PathBuf],
) -> Result<usize, DeployError> {
    // Two runs at once would each write a list without the other's entries.
    let lock = std::fs::File::open(folder).and_then(|lock| lock.lock().map(|()| lock));
    let mut revocations = Revocations::read(folder)?;
    let own = revocations.lists.extract_if(.., |list| is_from(&parse(list), &authority.own));
    let own = Vec::from_iter(own);
    let (mut entries, mut number) = (Vec::new(), 0);
    let mut add = |serial: Vec<u8>, time: SystemTime| {
        let serial_number = SerialNumber::from(serial);
        let is_new =
            entries.iter().all(|one: &RevokedCertParams| one.serial_number != serial_number);
        entries.extend(is_new.then(|| RevokedCertParams {
            serial_number,
            revocation_time: time.into(),
            reason_code: None,
            invalidity_date: None,
        }));
        usize::from(is_new)
    };
    for list in own.iter().map(parse) {
        number = number.max(list.crl_number().and_then(|own| own.try_into().ok()).unwrap_or(0u64));
        for entry in list.iter_revoked_certificates() {
            add(entry.serial().to_bytes_be(), time_of(entry.revocation_date));
        }
    }
    let mut added = 0;
    for file in files {
        let certificate = Certificate::read(file)?;
        let fault = if certificate.der == authority.own.der {
            Some("this is the authority's own certificate; give a broker's")
        } else if !authority.has_signed(&certificate) {
            Some("another authority signed this certificate, and only that one can revoke it")
        } else {
            None
        };
        fault.map_or(Ok(()), |cause| Err(DeployError::in_file(file, cause)))?;
        for one in
            replaced(file)?.iter().filter(|one| authority.has_signed(one)).chain([&certificate])
        {
            added += add(one.fields().serial.to_bytes_be(), SystemTime::now());
        }
    }
    if added == 0 && own.len() == 1 {
        // An unchanged file spares brokers from reconnecting their links.
        revocations.lists.extend(own);
    } else {
        let list = authority.sign_list(CertificateRevocationListParams {
            this_update: (SystemTime::now() - DAY).into(),
            // Nothing renews the list on a schedule, so it lasts as long as its authority.
            next_update: authority.own.expires.max(SystemTime::now() + DAY).into(),
            crl_number: number.saturating_add(1).into(),
            issuing_distribution_point: None,
            revoked_certs: entries,
            key_identifier_method: KeyIdMethod::Sha256,
        });
        revocations.lists.push(list?.into());
    }
    write_secret(&folder.join(Signer::REVOCATION_LIST), &to_lists_pem(revocations.lists.iter()))?;
    revocations.write_for_clients(folder)?;
    drop(lock);
    Ok(added)
}

/// Records the certificate in a file that is about to be replaced. It stays valid until it expires.
pub(super) fn keep_replaced(file: &Path) -> Result<(), DeployError> {
    let Ok(certificate) = Certificate::read(file) else { return Ok(()) };
    let mut all = replaced(file)?;
    all.retain(|one| one.expires > SystemTime::now());
    all.push(certificate);
    write_secret(
        &file.with_added_extension("old"),
        &String::from_iter(all.iter().map(Certificate::pem)),
    )
}

fn replaced(file: &Path) -> Result<Vec<Certificate>, DeployError> {
    let record = file.with_added_extension("old");
    if record.exists() { Certificate::read_all(&record) } else { Ok(Vec::new()) }
}

fn to_lists_pem<'a>(
    lists: impl Iterator<Item = &'a CertificateRevocationListDer<'static>>,
) -> String {
    lists.map(|list| to_pem("X509 CRL", list)).collect()
}

fn parse<'a>(der: &'a CertificateRevocationListDer<'_>) -> CertificateRevocationList<'a> {
    CertificateRevocationList::from_der(der).expect("it was parsed on reading").1
}

fn is_from(list: &CertificateRevocationList, authority: &Certificate) -> bool {
    list.issuer().as_raw() == authority.fields().subject().as_raw()
}
