//! Renewing and revoking the certificates of a deployment's brokers.

use std::path::PathBuf;
use std::time::SystemTime;

use super::{Deployment, Outcome};
use crate::agent_protocol::{AgentRequest, BrokerFiles, CERTIFICATE, Change, KEY};
use crate::certificates::{AUTHORITY, Certificate, DAY, Revocations, Signer, date_of};
use crate::error::DeployError;
use crate::hosts::{Host, Placed, folder_for};

/// Plumbing between Eddy's own crates. It may change in any release.
#[doc(hidden)]
impl Deployment {
    /// Sets how many days new certificates last.
    pub fn set_certificate_days(&mut self, days: u32) -> Result<(), DeployError> {
        self.manifest.certificate_days = Some(days);
        self.save()
    }

    /// Renews, in the folder, each certificate that is in the last third of its life or that peers would
    /// refuse. A revoked one stays as it is. Returns a line for each.
    pub fn renew_due(&mut self) -> Result<Vec<String>, DeployError> {
        let (authority, _) = self.credentials()?;
        let reason = |placed: &Placed| {
            let chain = Certificate::read_all(&self.folder_of(placed).join(CERTIFICATE)).ok()?;
            let is_near = chain[0].expires < SystemTime::now() + chain[0].lifetime() / 3;
            let near = is_near.then(|| format!("it was valid until {}", date_of(chain[0].expires)));
            near.or(Certificate::check_chain(&chain, &authority).err())
        };
        let (mut lines, mut warnings, mut signer) = (Vec::new(), Vec::new(), None);
        for host in self.active_hosts()? {
            for (placed, reason) in host.brokers.iter().filter_map(|one| Some((one, reason(one)?)))
            {
                let signer = signer.get_or_insert_with(|| self.signer()).as_ref();
                let name = &placed.name;
                // The authority's key may be kept elsewhere, and that must not stop `up`.
                match signer.map_err(Clone::clone).and_then(|signer| self.issue(signer, &host, placed)) {
                    Ok(()) => lines.push(format!("renewed the certificate of {name}: {reason}")),
                    Err(error) => warnings.push(format!(
                        "the certificate of {name} is due ({reason}), but cannot be renewed: {error}"
                    )),
                }
            }
        }
        warnings.extend(signer.into_iter().flatten().flat_map(|signer| signer.warnings()));
        self.warnings.extend(warnings);
        // `ca.pem` or the revocation list may have been edited.
        if self.folder.join(Signer::REVOCATION_LIST).exists() {
            self.write_client_files()?;
        }
        Ok(lines)
    }

    /// Gives these brokers new keys and certificates, or with none named all that are not revoked.
    pub async fn renew(&mut self, names: &[String]) -> Result<Vec<Outcome<Change>>, DeployError> {
        self.check_names(names)?;
        let (signer, revoked) = (self.signer()?, self.revoked()?);
        let is_chosen = |one: &Placed| match names {
            [] => !revoked.contains(&one.name),
            _ => names.contains(&one.name),
        };
        for (host, placed) in self.brokers().filter(|(_, placed)| is_chosen(placed)) {
            self.issue(&signer, host, placed)?;
        }
        self.warnings.extend(signer.warnings());
        self.write_client_files()?;
        self.reload_certificates(is_chosen).await
    }

    /// Revokes every certificate of these brokers, and has the others refuse them. A broker may have
    /// left the topology.
    pub async fn revoke(&mut self, names: &[String]) -> Result<Vec<Outcome<Change>>, DeployError> {
        let file =
            |name: &String| self.folder.join("brokers").join(folder_for(name)).join(CERTIFICATE);
        self.check_names(&Vec::from_iter(
            names.iter().filter(|name| !file(name).exists()).cloned(),
        ))?;
        self.signer()?.revoke(&Vec::from_iter(names.iter().map(file)))?;
        self.write_client_files()?;
        self.warnings.extend(self.effects_of_revoking()?);
        self.reload_certificates(|_| true).await
    }

    /// The names of the brokers whose certificates are revoked. Their hosts are sent no secret.
    pub fn revoked(&self) -> Result<Vec<String>, DeployError> {
        self.revoked_on(self.hosts())
    }

    /// What is wrong with the certificates in the folder, other than a broker's expiry.
    pub fn certificate_warnings(&self) -> Result<Vec<String>, DeployError> {
        let is_long = |one: &&Placed| {
            self.certificate_of(one).is_some_and(|own| own.lifetime() > DAY * Signer::MOST_DAYS)
        };
        let hosts = self.active_hosts()?;
        let long =
            hosts.iter().flat_map(|host| &host.brokers).any(|one| is_long(&one)).then(|| {
                format!(
                    "some certificates last over {} days, so Apple's systems refuse them; \
                 `eddy deploy renew` replaces them",
                    Signer::MOST_DAYS
                )
            });
        let authorities = Certificate::read_all(&self.folder.join(AUTHORITY))?;
        let ending = authorities.iter().filter(|one| one.expires < SystemTime::now() + DAY * 90);
        let ending = ending.map(|one| {
            format!(
                "an authority in {AUTHORITY} is valid until {}; replace it",
                date_of(one.expires)
            )
        });
        Ok(long.into_iter().chain(ending).collect())
    }
}

impl Deployment {
    pub(super) fn certificate_of(&self, placed: &Placed) -> Option<Certificate> {
        Certificate::read(&self.folder_of(placed).join(CERTIFICATE)).ok()
    }

    pub(super) fn revoked_on(&self, hosts: &[Host]) -> Result<Vec<String>, DeployError> {
        let revocations = self.revocations()?;
        let is_revoked = |one: &&Placed| {
            !revocations.is_empty()
                && self.certificate_of(one).is_some_and(|own| revocations.has(&own))
        };
        let brokers = hosts.iter().flat_map(|host| &host.brokers);
        Ok(brokers.filter(is_revoked).map(|one| one.name.clone()).collect())
    }

    /// A host whose brokers were all revoked may be in other hands. So it gets no other broker, and once
    /// it has none it is forgotten, since it may never answer again.
    pub(super) fn keep_off_revoked_hosts(
        &mut self,
        before: &[Host],
        revoked: &[String],
    ) -> Result<(), DeployError> {
        let is_lost = |old: &&Host| {
            !old.brokers.is_empty() && old.brokers.iter().all(|one| revoked.contains(&one.name))
        };
        for lost in before.iter().filter(is_lost) {
            let is_new = |one: &Placed| lost.brokers.iter().all(|old| old.name != one.name);
            if let Some((_, new)) =
                self.brokers().find(|(host, one)| host.is_same(lost) && is_new(one))
            {
                return Err(DeployError(format!(
                    "{} would go to {lost}, whose brokers are revoked; take that host out of the hosts \
                     file, or if it is safe, name its brokers to `eddy deploy renew`",
                    new.name
                )));
            }
            self.manifest.hosts.retain(|host| !(host.is_same(lost) && host.brokers.is_empty()));
        }
        Ok(())
    }

    pub(super) fn revocations(&self) -> Result<Revocations, DeployError> {
        Revocations::read(&self.folder)
    }

    /// The file that clients should trust, which this brings up to date.
    pub(super) fn authority_for_clients(&self) -> Result<PathBuf, DeployError> {
        match self.folder.join(Signer::REVOCATION_LIST).exists() {
            true => self.revocations()?.write_for_clients(&self.folder),
            false => Ok(self.folder.join(AUTHORITY)),
        }
    }

    pub(super) fn signer(&self) -> Result<Signer, DeployError> {
        let days = self.manifest.certificate_days.unwrap_or(Signer::MOST_DAYS);
        Signer::open(&self.folder)?.with_days(days)
    }

    pub(super) fn issue(
        &self,
        signer: &Signer,
        host: &Host,
        placed: &Placed,
    ) -> Result<(), DeployError> {
        let [certificate, key] = [CERTIFICATE, KEY].map(|name| self.folder_of(placed).join(name));
        signer.issue(std::slice::from_ref(&host.address), &certificate, &key)
    }

    async fn reload_certificates(
        &self,
        is_chosen: impl Fn(&Placed) -> bool,
    ) -> Result<Vec<Outcome<Change>>, DeployError> {
        let hosts = self.hosts_of(is_chosen)?;
        let request = |host| {
            let files = self.files_on(host)?.iter().map(BrokerFiles::only_tls).collect();
            Ok((host, AgentRequest::Reload(files)))
        };
        Ok(self.ask(hosts.iter().map(request).collect::<Result<_, DeployError>>()?).await)
    }

    fn effects_of_revoking(&self) -> Result<Vec<String>, DeployError> {
        let revoked = self.revoked()?;
        let is_revoked = |one: &Placed| revoked.contains(&one.name);
        let mut lines = Vec::new();
        for host in self.hosts().iter().filter(|host| host.brokers.iter().any(is_revoked)) {
            lines.extend(host.brokers.iter().filter(|one| !is_revoked(one)).map(|one| {
                format!(
                    "the key of {} is on {host} too; revoke it if that host is not safe",
                    one.name
                )
            }));
        }
        let rest =
            Vec::from_iter(self.brokers().map(|(_, one)| one).filter(|one| !is_revoked(one)));
        let (mut reached, mut next) = (Vec::from_iter(rest.first().copied()), 0);
        while let Some(&from) = reached.get(next) {
            let new = rest
                .iter()
                .filter(|one| from.neighbours.contains(&one.name) && !reached.contains(one));
            reached.extend(Vec::from_iter(new.copied()));
            next += 1;
        }
        if reached.len() < rest.len() {
            lines.push("the other brokers are not all linked without the revoked ones; change the topology".into());
        }
        Ok(lines)
    }
}
