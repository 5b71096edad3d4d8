//! `dssp cert` and `dssp key`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use dssp_broker::nats::Key;
use dssp_schemas::Name;

use crate::output::line;

#[derive(Args)]
pub(crate) struct Cert {
    /// The host names and IP addresses that clients will use; loopback is always included
    hosts: Vec<String>,
    /// Where the authority is, or is to be made
    #[arg(long, default_value = "certs")]
    dir: PathBuf,
    /// The name of the certificate's files
    #[arg(long, default_value = "server")]
    name: Name,
}

impl Cert {
    pub(crate) fn run(mut self) -> Result<()> {
        self.hosts.extend(["localhost", "127.0.0.1", "::1"].map(str::to_owned));
        let issued = dssp_broker::tls::issue(&self.dir, &self.name, &self.hosts)?;
        let [ca, cert, key] =
            [&issued.ca_file, &issued.cert_file, &issued.key_file].map(|path| path.display());
        line(format_args!(
            "For the server: --cert-file {cert} --key-file {key}\nFor its clients: --ca-file {ca}"
        ))
    }
}

#[derive(Args)]
pub(crate) struct ShowKey {
    /// A seed file, which ends in .nk
    file: PathBuf,
}

impl ShowKey {
    pub(crate) fn run(self) -> Result<()> {
        line(Key::load(&self.file)?.public())
    }
}
