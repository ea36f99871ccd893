//! Writing a deployment's folder. Keys, tokens and users that are there already stay as they are.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use eddy_broker::Settings;
use eddy_broker::settings::toml_string;
use eddy_client::Authority;
use eddy_protocol::AccessToken;

use super::{Choices, Deployment, Manifest, VERSION};
use crate::agent_protocol::{
    BROKER_ARGUMENTS, BrokerFiles, CERTIFICATE, KEY, LOG, SETTINGS, USERS,
};
use crate::certificates::{AUTHORITY, Signer};
use crate::error::DeployError;
use crate::hosts::{Host, Hosts, Placed, place};
use crate::layout::Layout;
use crate::secrets::write_secret;
use crate::users::write_admin;

const TOKEN: &str = "admin.token";

impl Deployment {
    /// Fills a folder, or brings it up to date. `layout` has the settings of `choices` in it already.
    pub fn write(
        folder: &Path,
        layout: &Layout,
        hosts: &Hosts,
        choices: Choices,
    ) -> Result<Self, DeployError> {
        Self::write_with_days(folder, layout, hosts, choices, None)
    }

    /// The same, and sets how many days new certificates last. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn write_with_days(
        folder: &Path,
        layout: &Layout,
        hosts: &Hosts,
        choices: Choices,
        days: Option<u32>,
    ) -> Result<Self, DeployError> {
        let absolute =
            |path: &Path| path.canonicalize().map_err(|error| DeployError::in_file(path, error));
        let old = Manifest::read(folder)?;
        let before = old.as_ref().map_or(&[][..], |old| &old.hosts);
        let first_port = choices.first_port;
        let keeps_ports = old.as_ref().is_some_and(|old| old.choices.first_port == first_port);
        let ssh_config = hosts.ssh_config.as_deref().map(absolute).transpose()?;
        let days = days.or_else(|| old.as_ref()?.certificate_days);
        let manifest = Manifest {
            version: VERSION,
            id: old.as_ref().map_or(format!("{:08x}", rand::random::<u32>()), |old| old.id.clone()),
            choices,
            certificate_days: days,
            ssh_config: ssh_config.or_else(|| old.as_ref()?.ssh_config.clone()),
            hosts: place(layout.topology(), hosts, first_port, before, keeps_ports)?,
        };
        let had_authority = folder.join(AUTHORITY).exists();
        let signer = Signer::open(folder)?.with_days(days.unwrap_or(Signer::MOST_DAYS))?;
        let mut deployment = Self { folder: absolute(folder)?, manifest, warnings: Vec::new() };
        let revoked = deployment.revoked_on(before)?;
        deployment.keep_off_revoked_hosts(before, &revoked)?;
        let (addresses, mut has_issued) = (deployment.addresses(layout), false);
        for (host, placed) in deployment.brokers() {
            let path = |name: &str| deployment.folder_of(placed).join(name);
            let old =
                before.iter().find(|old| old.brokers.iter().any(|one| one.name == placed.name));
            let needs_certificate = if revoked.contains(&placed.name) {
                // A new key must not go to the host that lost the last one, unless the user says so.
                !old.is_some_and(|old| old.is_same(host))
            } else {
                signer.is_new()
                    || old.is_none_or(|old| old.address != host.address)
                    || !path(CERTIFICATE).exists()
                    || !path(KEY).exists()
            };
            if needs_certificate {
                deployment.issue(&signer, host, placed)?;
                has_issued = true;
            }
            write_secret(&path(SETTINGS), &settings(layout, host, placed, &addresses))?;
            write_secret(&path(&deployment.unit_name(placed)), &deployment.unit(host, placed))?;
        }
        if has_issued || !had_authority {
            deployment.warnings = signer.warnings();
        }
        deployment.write_client_files()?;
        deployment.save()?;
        deployment.brokers().try_for_each(|(_, placed)| deployment.files_of(placed).map(drop))?;
        Ok(deployment)
    }

    /// Every broker, with its host.
    pub fn brokers(&self) -> impl Iterator<Item = (&Host, &Placed)> {
        self.hosts().iter().flat_map(|host| host.brokers.iter().map(move |placed| (host, placed)))
    }

    /// The file that a shell can source to become a client, as the user `admin`.
    pub fn environment(&self) -> PathBuf {
        self.folder.join("client.env")
    }

    /// Each broker's `HOST:PORT`, in the order of the topology's nodes.
    pub(crate) fn addresses(&self, layout: &Layout) -> Vec<String> {
        let by_name = self.brokers().map(|(host, placed)| (&placed.name, host.address_of(placed)));
        let by_name = BTreeMap::from_iter(by_name);
        layout.topology().nodes().iter().map(|node| by_name[&node.name].clone()).collect()
    }

    pub(crate) fn credentials(&self) -> Result<(Authority, AccessToken), DeployError> {
        let authority = Authority::load(self.folder.join(AUTHORITY))?;
        Ok((authority, AccessToken::new(&self.read(TOKEN)?)))
    }

    /// Reads a broker's files, with any edits by the user, and checks that its settings are valid.
    pub(super) fn files_of(&self, placed: &Placed) -> Result<BrokerFiles, DeployError> {
        let own = [SETTINGS, CERTIFICATE, KEY, &self.unit_name(placed)].map(String::from);
        let own = own.map(|name| (self.folder_of(placed).join(&name), name));
        let shared = [AUTHORITY, USERS].map(|name| (self.folder.join(name), name.into()));
        let (mut files, mut settings) = (BTreeMap::new(), Settings::default());
        for (path, name) in own.into_iter().chain(shared) {
            let text = self.read(&path)?;
            if name.ends_with(".toml") {
                let checked = settings.apply_toml(&text).and_then(|()| settings.check());
                checked.map_err(|error| DeployError::in_file(&path, error))?;
            }
            files.insert(name, text);
        }
        // The lists travel in the authority's file, since the first release refuses `tls.crl`.
        let revocations = self.revocations()?;
        if !revocations.is_empty() {
            files
                .entry(AUTHORITY.into())
                .and_modify(|text| *text += &format!("\n{}", revocations.lists_pem()));
        }
        Ok(BrokerFiles { folder: placed.folder.clone(), files })
    }

    pub(super) fn files_on(&self, host: &Host) -> Result<Vec<BrokerFiles>, DeployError> {
        host.brokers.iter().map(|placed| self.files_of(placed)).collect()
    }

    /// Where a host keeps everything of this deployment, from its user's home.
    pub(super) fn home_on(&self, host: &Host) -> String {
        format!(".eddy/{}/{}", self.manifest.id, host.folder())
    }

    pub(super) fn folder_of(&self, placed: &Placed) -> PathBuf {
        self.folder.join("brokers").join(&placed.folder)
    }

    fn unit_name(&self, placed: &Placed) -> String {
        format!("eddy-{}-{}.service", self.manifest.id, placed.folder)
    }

    fn unit(&self, host: &Host, Placed { folder, .. }: &Placed) -> String {
        let (home, arguments) = (self.home_on(host), BROKER_ARGUMENTS.join(" "));
        format!(
            "[Unit]\nDescription=Eddy broker {folder}\n\n\
             [Service]\nWorkingDirectory=%h/{home}/{folder}\n\
             ExecStart=/bin/sh -c 'exec ../eddy broker {arguments} >>{LOG} 2>&1'\n\
             ExecReload=/bin/sh -c 'kill -HUP $MAINPID'\n\
             Restart=on-failure\nRestartSec=2\nNoNewPrivileges=yes\nUMask=0077\n\n\
             [Install]\nWantedBy=default.target\n"
        )
    }

    pub(super) fn write_client_files(&self) -> Result<(), DeployError> {
        let (token_file, users) = (self.folder.join(TOKEN), self.folder.join(USERS));
        if !users.exists() {
            write_admin(&token_file, &users)?;
        }
        let revoked = self.revoked()?;
        let brokers = self.brokers().filter(|(_, placed)| !revoked.contains(&placed.name));
        let brokers = Vec::from_iter(brokers.map(|(host, placed)| host.address_of(placed)));
        let variables = [
            ("EDDY_BROKER", brokers.join(",")),
            ("EDDY_CA", self.authority_for_clients()?.display().to_string()),
            ("EDDY_TOKEN_FILE", token_file.display().to_string()),
        ];
        let export = |(name, value): (_, String)| {
            format!("export {name}='{}'\n", value.replace('\'', r"'\''"))
        };
        write_secret(&self.environment(), &variables.map(export).concat())
    }
}

fn settings(layout: &Layout, host: &Host, placed: &Placed, addresses: &[String]) -> String {
    let broker = layout.topology().find(&placed.name).expect("it was placed from this topology");
    let list = |texts: Vec<&String>| {
        format!("[{}]", Vec::from_iter(texts.into_iter().map(|text| toml_string(text))).join(", "))
    };
    let setup = &layout.brokers[broker];
    let own = [
        ("name", toml_string(&placed.name)),
        ("listen", toml_string(&host.listen_at(placed.port))),
        ("http", toml_string(&host.listen_at(placed.port + 1))),
        ("peers", list(layout.dialled_by(broker).map(|(_, peer)| &addresses[peer]).collect())),
        ("stores", list(setup.settings.stores.iter().map(|store| &store.filter).collect())),
        ("data_dir", toml_string(if layout.is_durable { "data" } else { "" })),
        ("users", "[]".into()),
        ("tls.cert", toml_string(CERTIFICATE)),
        ("tls.key", toml_string(KEY)),
        ("tls.ca", toml_string(AUTHORITY)),
    ];
    let earlier_brokers = host.brokers.iter().filter(|other| other.port < placed.port).count();
    let set = setup.assignments_after(earlier_brokers).map(|(key, value)| {
        match value.strip_prefix("0.0.0.0:").and_then(|port| port.parse().ok()) {
            Some(port) if key == "mqtt.listen" => (key, toml_string(&host.listen_at(port))),
            _ => (key, toml_string(&value)),
        }
    });
    let mut text = format!("# `eddy deploy` writes this anew. The users are in {USERS}.\n");
    own.into_iter().chain(set).for_each(|(key, value)| _ = writeln!(text, "{key} = {value}"));
    text
}
