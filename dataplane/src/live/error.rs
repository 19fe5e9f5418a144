//! Why the switch cannot start, or has stopped.

use std::io;

use tagline_compiler::Location;

use crate::DatapathError;

/// A fault of the live switch.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No interface has this name.
    #[error("there is no interface `{0}` in this network namespace (`ip link` lists them)")]
    NoSuchInterface(String),
    /// The interface does not carry Ethernet frames.
    #[error("{0} is not an Ethernet interface")]
    NotEthernet(String),
    /// Two ports name this interface.
    #[error("{0} is given to two ports")]
    InterfaceTwice(String),
    /// This port has two interfaces.
    #[error("port {0} is given twice")]
    PortTwice(Location),
    /// The network cannot be run on these ports.
    #[error(transparent)]
    Datapath(#[from] DatapathError),
    /// New tables were made for other interfaces than the switch has.
    #[error("the interfaces of a running switch cannot change")]
    OtherInterfaces,
    /// A worker cannot be pinned to this CPU.
    #[error("CPU {0} is not one that this process may use")]
    NoSuchCpu(usize),
    /// Another live switch has the interface.
    #[error("another tagline switch is using {0}")]
    InUse(String),
    /// AF_XDP was required, and cannot be had.
    #[error("{interface} cannot use AF_XDP: {reason}")]
    NoAfXdp {
        /// The interface.
        interface: String,
        /// What stands in the way.
        reason: String,
    },
    /// The process lacks a privilege.
    #[error("cannot {action}: that needs {capability}")]
    Capability {
        /// What was tried.
        action: String,
        /// The capabilities that allow it.
        capability: &'static str,
    },
    /// A system call failed.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was tried.
        action: String,
        /// What the kernel said.
        cause: io::Error,
    },
    /// A worker thread has panicked.
    #[error("a worker has stopped unexpectedly")]
    WorkerLost,
}

impl Error {
    /// Whether the ports or options are wrong in themselves, rather than the machine unwilling.
    pub fn is_bad_input(&self) -> bool {
        !matches!(
            self,
            Self::InUse(_)
                | Self::NoAfXdp { .. }
                | Self::Capability { .. }
                | Self::System { .. }
                | Self::WorkerLost
        )
    }
}

/// Says what a failed system call was for.
pub(super) trait Context<T>: Sized {
    fn trying_to(self, action: impl Into<String>) -> Result<T, Error>;

    /// The same for a privileged call, where a refusal means that `capability` is missing.
    fn needing(self, capability: &'static str, action: impl Into<String>) -> Result<T, Error> {
        self.trying_to(action).map_err(|error| match error {
            Error::System { action, cause } if cause.raw_os_error() == Some(libc::EPERM) => {
                Error::Capability { action, capability }
            }
            other => other,
        })
    }
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn trying_to(self, action: impl Into<String>) -> Result<T, Error> {
        self.map_err(|cause| Error::System { action: action.into(), cause: cause.into() })
    }
}
