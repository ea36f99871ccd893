//! `eddy certificate`

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use eddy_broker::settings::toml_string;
use eddy_deploy::Signer;

use crate::args::days_parser;
use crate::outcome::{Outcome, Stop};
use crate::terminal::{count, note};

/// Make a broker's TLS certificate, and print the settings that use it
///
/// The first one in a folder makes the overlay's authority there too, unless you have put your own
/// there as ca.pem and ca.key. Running it again for a name renews that certificate. Clients and brokers need its
/// ca.pem. Keep its ca.key to yourself: whoever has that can join the overlay as a peer.
#[derive(Args)]
#[command(after_help = "\
Example:
  eddy certificate a.example.org 192.0.2.1 >> broker.toml
  eddy sub --broker a.example.org:7440 --ca tls/ca.pem
  eddy certificate '*.peers.example.org' --days 90
  eddy certificate --revoke a.example.org")]
pub struct Certificate {
    /// The names and addresses that the broker is reached by. A name may start with `*.`. Loopback is always among them
    #[arg(value_name = "HOST", required = true)]
    hosts: Vec<String>,
    /// The folder of the authority, and of the new files
    #[arg(long, value_name = "FOLDER", default_value = "tls")]
    dir: PathBuf,
    /// How many days it lasts, up to 825
    #[arg(long, value_name = "N", default_value_t = Signer::MOST_DAYS, value_parser = days_parser())]
    days: u32,
    /// Revoke certificates, and those that they replaced. Give the first HOST of each, or its file
    #[arg(long, conflicts_with = "days")]
    revoke: bool,
}

impl Certificate {
    pub fn run(self) -> Outcome {
        if self.revoke { self.revoke() } else { self.issue() }
    }

    fn issue(&self) -> Outcome {
        let signer = Signer::open(&self.dir).and_then(|signer| signer.with_days(self.days));
        let signer = signer.map_err(Stop::failed)?;
        let (cert, key) = (self.file(&self.hosts[0], "pem"), self.file(&self.hosts[0], "key"));
        let is_renewal = key.exists();
        signer.issue(&self.hosts, &cert, &key).map_err(Stop::bad_input)?;
        if is_renewal {
            let cert = cert.display();
            note(format_args!(
                "replaced {cert} and its key; settings that name them need no change, and a broker \
                 reads them on SIGHUP"
            ));
        }
        if signer.is_new() {
            note(format_args!("made a new authority in {}", self.dir.display()));
        }
        signer.warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
        let mut out = io::stdout().lock();
        writeln!(out, "\n[tls]")?;
        let list = Some(self.dir.join(Signer::REVOCATION_LIST)).filter(|list| list.exists());
        let files = [("cert", cert), ("key", key), ("ca", self.dir.join("ca.pem"))];
        for (name, path) in files.into_iter().chain(list.map(|list| ("crl", list))) {
            writeln!(out, "{name} = {}", toml_string(&path.to_string_lossy()))?;
        }
        Ok(())
    }

    fn revoke(&self) -> Outcome {
        let folder = self.dir.display();
        if !self.dir.join("ca.pem").exists() {
            let cause =
                format_args!("there is no authority in {folder}; give its folder with --dir");
            return Err(Stop::bad_input(cause));
        }
        let find = |host: &String| {
            [self.file(host, "pem"), host.into()].into_iter().find(|file| file.is_file()).ok_or_else(|| {
                Stop::bad_input(format_args!(
                    "{folder} has no certificate whose first name is {host:?}, and there is no such file"
                ))
            })
        };
        let files = self.hosts.iter().map(find).collect::<Outcome<Vec<_>>>()?;
        let signer = Signer::open(&self.dir).map_err(Stop::failed)?;
        let added = signer.revoke(&files).map_err(Stop::bad_input)?;
        let list = self.dir.join(Signer::REVOCATION_LIST);
        note(format_args!(
            "added {} to {}\n\
             Nothing is shut out yet. Copy that file to every broker, name it in tls.crl, and send SIGHUP.\n\
             Give clients {} in place of ca.pem.",
            count(added, "certificate"),
            list.display(),
            self.dir.join(Signer::AUTHORITY_WITH_LIST).display()
        ));
        Ok(writeln!(io::stdout(), "crl = {}", toml_string(&list.to_string_lossy()))?)
    }

    /// The name needs no quoting in a shell, and is valid on any file system.
    fn file(&self, host: &str, ending: &str) -> PathBuf {
        self.dir
            .join(format!("broker-{}.{ending}", host.replace(':', "-").replace('*', "_wildcard")))
    }
}
