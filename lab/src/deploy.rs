//! The earlier home of [`eddy_deploy`]'s deployments and certificates.

#[cfg(unix)]
pub use eddy_deploy::agent;
pub use eddy_deploy::{
    Change, Choices, DeployError, Deployment, Host, Hosts, Outcome, Placed, Program, Signer,
    write_secret,
};
