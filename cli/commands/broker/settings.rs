//! A broker's settings: its files, then the environment, then its flags.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Args;
use eddy_broker::Settings;
use eddy_broker::settings::{self, StoreSpec, parse_address};

use crate::args::parse_assignment;
use crate::outcome::{Outcome, Stop};
use crate::terminal::note;

#[derive(Args, Clone)]
pub struct Layers {
    /// A TOML file of settings. May repeat, and a later one overrules an earlier
    #[arg(short, long, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// Its name, which no other broker in the overlay may have [default: HOSTNAME:PORT]
    #[arg(long)]
    name: Option<String>,
    /// Where to listen for clients and peers. Port 0 picks one [default: 127.0.0.1:7440]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    listen: Option<String>,
    /// A broker to link with. May repeat, and any shape of overlay will do
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address, value_delimiter = ',')]
    peer: Vec<String>,
    /// Keep every item that matches this filter, and answer requests for them. '' is all. May repeat
    #[arg(long, value_name = "FILTER")]
    store: Vec<String>,
    /// Keep stores, the journal and detached sessions in this folder, so that they outlast the broker
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
    /// Where to serve HTTP: the dashboard, metrics, and routes for apps. Port 0 picks one
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    http: Option<String>,
    /// Where to serve MQTT 3.1, 3.1.1 and 5. With --http, WebSocket is at /mqtt there. Port 0 picks one
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    mqtt: Option<String>,

    /// Listen beyond loopback even without TLS and users
    #[arg(long)]
    insecure: bool,
    /// Any setting, such as cache.placement=nrt. May repeat
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<(String, String)>,
}

impl Layers {
    pub fn read(self) -> Outcome<Settings> {
        let mut layers = settings::Layers::default();
        for path in &self.config {
            add_file(&mut layers, path)
                .map_err(|error| Stop::bad_input(format_args!("{}: {error}", path.display())))?;
        }
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let variables = std::env::vars_os().map(|(name, value)| (text(name), text(value)));
        layers.add_environment(variables).map_err(Stop::bad_input)?;

        let peers = (!self.peer.is_empty()).then(|| self.peer.join(","));
        let named = [
            ("name", self.name),
            ("listen", self.listen),
            ("peers", peers),
            ("http", self.http),
            ("mqtt.listen", self.mqtt),
        ];
        let named = named.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?)));
        for (key, value) in self.set.into_iter().chain(named) {
            layers.add_flag(&key, &value).map_err(Stop::bad_input)?;
        }
        let mut settings = layers.merge();
        settings.insecure |= self.insecure;
        settings.data_dir = self.data_dir.or(settings.data_dir);
        for filter in self.store {
            eddy_client::Filter::parse(&filter)?;
            if !settings.stores.iter().any(|store| store.filter == filter) {
                settings.stores.push(StoreSpec { filter, ..StoreSpec::default() });
            }
        }
        settings.check().map_err(Stop::bad_input)?;
        Ok(settings)
    }
}

fn add_file(layers: &mut settings::Layers, path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    const LARGEST_BYTES: u64 = 4 << 20;
    let mut bytes = Vec::new();
    if File::open(path)?.take(LARGEST_BYTES).read_to_end(&mut bytes)? as u64 == LARGEST_BYTES {
        return Err("this is too large to be a settings file".into());
    }
    let (document, warnings) = eddy_records::decode_text_with_warnings(&bytes)?;
    if !warnings.is_empty() {
        let advice = "its encoding is a guess; save it as UTF-8";
        note(format_args!("warning: {}: the file is not UTF-8, so {advice}", path.display()));
    }
    Ok(layers.add_toml(&document)?)
}
