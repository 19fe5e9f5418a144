//! The arguments of every command that speaks OpenFlow.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use tagline_ctrl::control::{Options, Tls};
use tagline_ctrl::profile::Profile;

use crate::failure::Failure;

const OPENFLOW_PORT: u16 = 6653;
const SECONDS: std::ops::RangeInclusive<f64> = 0.001..=86_400.0;

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "OpenFlow")]
pub struct OpenFlowArgs {
    /// Listen for switches on this address; may be repeated
    #[arg(long, value_name = "HOST[:PORT]", value_parser = parse_listen)]
    listen: Vec<SocketAddr>,

    /// Call the switch that listens on this address; may be repeated
    #[arg(long, value_name = "HOST[:PORT]", value_parser = with_port)]
    connect: Vec<String>,

    /// What the switches can do at most: ovs, of13, of10 or a file [default: whichever suits each switch]
    #[arg(long, value_name = "NAME|FILE")]
    profile: Option<PathBuf>,

    /// Use TLS, with this certificate
    #[arg(long, value_name = "PEM", requires_all = ["tls_key", "tls_ca"])]
    tls_cert: Option<PathBuf>,

    /// The certificate's private key
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// The authorities that sign the switches' certificates
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_ca: Option<PathBuf>,

    /// The pause between an update's phases, in which packets leave the network [default: 0.2]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    settle: Option<Duration>,

    /// How long a frame that changes the flows is held once the switches confirm them [default: 0.025 for Open
    /// vSwitch, else no time]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    hold: Option<Duration>,

    /// How long an update or a dry run waits for switches that are not connected [default: 10]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    wait: Option<Duration>,

    /// How long a switch may stay silent before it is cut off [default: 15]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<Duration>,

    /// Refuse an update in which a packet may see both policies, rather than warn of it
    #[arg(long)]
    strict: bool,

    /// Do not use bundles, even where a switch has them
    #[arg(long)]
    no_bundles: bool,
}

impl OpenFlowArgs {
    pub fn has_addresses(&self) -> bool {
        !self.listen.is_empty() || !self.connect.is_empty()
    }

    /// For a command that speaks no OpenFlow without an address.
    pub fn check_unused(&self) -> Result<(), Failure> {
        match *self == Self::default() {
            true => Ok(()),
            false => Err(Failure::BadInput("the OpenFlow options need --listen or --connect".into())),
        }
    }

    pub fn options(&self) -> Result<Options, Failure> {
        let mut options = Options::default();
        options.listen = if self.has_addresses() {
            self.listen.clone()
        } else {
            vec![(Ipv4Addr::LOCALHOST, OPENFLOW_PORT).into()]
        };
        options.connect.clone_from(&self.connect);
        let profile = self.profile.as_ref().map(Profile::load).transpose();
        options.profile = profile.map_err(|error| Failure::BadInput(error.to_string()))?;
        if let (Some(certificate), Some(key), Some(authorities)) =
            (&self.tls_cert, &self.tls_key, &self.tls_ca)
        {
            let tls = Tls::load(certificate, key, authorities);
            options.tls = Some(tls.map_err(|error| Failure::BadInput(error.to_string()))?);
        }
        options.settle = self.settle.unwrap_or(options.settle);
        options.hold = self.hold;
        options.wait = self.wait.unwrap_or(options.wait);
        options.timeout = self.timeout.unwrap_or(options.timeout);
        options.refuses_mixtures = self.strict;
        options.uses_bundles = !self.no_bundles;
        Ok(options)
    }
}

/// `HOST:PORT`, with OpenFlow's port if the text has none.
fn with_port(text: &str) -> Result<String, String> {
    let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok()),
        None => (text, Some(OPENFLOW_PORT)),
    };
    let is_host = !host.is_empty() && (!host.contains(':') || host.starts_with('[') && host.ends_with(']'));
    let address = port.filter(|_| is_host).map(|port: u16| format!("{host}:{port}"));
    address.ok_or_else(|| "expected HOST[:PORT], such as 192.0.2.1:6653 or [::1]".into())
}

fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    let mut addresses = with_port(text)?.to_socket_addrs().map_err(|error| error.to_string())?;
    addresses.next().ok_or_else(|| "the name has no address".into())
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| SECONDS.contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| format!("expected {} to {} seconds", SECONDS.start(), SECONDS.end()))
}
