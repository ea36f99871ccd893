//! `eddy certificate`

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use eddy_broker::settings::toml_string;
use eddy_deploy::Signer;

use crate::outcome::{Outcome, Stop};
use crate::terminal::note;

/// Make a broker's TLS certificate, and print the settings that use it
///
/// The first one in a folder makes the overlay's authority there too. Clients and brokers need its
/// ca.pem. Keep its ca.key to yourself: whoever has that can join the overlay as a peer.
#[derive(Args)]
#[command(after_help = "\
Example:
  eddy certificate a.example.org 192.0.2.1 >> broker.toml
  eddy sub --broker a.example.org:7440 --ca tls/ca.pem")]
pub struct Certificate {
    /// The names and addresses that the broker is reached by. Loopback is always among them
    #[arg(value_name = "HOST", required = true)]
    hosts: Vec<String>,
    /// The folder of the authority, and of the new files
    #[arg(long, value_name = "FOLDER", default_value = "tls")]
    dir: PathBuf,
}

impl Certificate {
    pub fn run(self) -> Outcome {
        let signer = Signer::open(&self.dir).map_err(Stop::failed)?;
        let file =
            |ending| self.dir.join(format!("broker-{}.{ending}", self.hosts[0].replace(':', "-")));
        let (cert, key) = (file("pem"), file("key"));
        let is_renewal = key.exists();
        signer.issue(&self.hosts, &cert, &key).map_err(Stop::bad_input)?;
        if is_renewal {
            let cert = cert.display();
            note(format_args!(
                "replaced {cert} and its key; settings that name them need no change"
            ));
        }
        if signer.is_new() {
            note(format_args!("made a new authority in {}", self.dir.display()));
        }
        let mut out = io::stdout().lock();
        writeln!(out, "\n[tls]")?;
        for (name, path) in [("cert", cert), ("key", key), ("ca", self.dir.join("ca.pem"))] {
            writeln!(out, "{name} = {}", toml_string(&path.to_string_lossy()))?;
        }
        Ok(())
    }
}
