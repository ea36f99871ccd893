//! What a failure of `ssh` means: whether another attempt may succeed, and what the user can do.

/// Attempts at a connection that is dropped. `sshd` drops logins at random once ten are under way
/// (`MaxStartups`), and every host behind one jump host counts there.
const ATTEMPTS_IF_DROPPED: u32 = 8;

/// Attempts at a host that is silent. Each takes the whole timeout.
const ATTEMPTS_IF_SILENT: u32 = 2;

/// Words of `ssh` for failures that another attempt would only repeat, each with any remedy.
const LASTING: [(&str, &str); 9] = [
    (
        "has changed and you have requested strict checking",
        "if the host was reinstalled, remove its old key with `ssh-keygen -R HOST`, then log in once \
         with ssh",
    ),
    (
        "Host key verification failed",
        "log in once with ssh to check and accept the key of the host, and of any jump host, or \
         put `StrictHostKeyChecking accept-new` in the ssh configuration",
    ),
    (
        "Permission denied (",
        "the login must need no password: install your key with ssh-copy-id, and unlock it with \
         ssh-add",
    ),
    ("Too many authentication failures", "name the key with IdentityFile and IdentitiesOnly"),
    ("Could not resolve hostname", ""),
    ("Connection refused", ""),
    ("No route to host", ""),
    ("Network is unreachable", ""),
    // A jump host cannot reach the host.
    ("open failed:", ""),
];

const SILENT: [&str; 2] = ["timed out", "not responding"];
const DROPPED: [&str; 6] = [
    "exchange_identification",
    "Connection closed",
    "Connection reset",
    "closed by remote host",
    "Broken pipe",
    "Session open refused",
];

/// Why `ssh` itself failed.
#[derive(Debug, PartialEq)]
pub(crate) struct SshFailure {
    pub message: String,
    /// How many attempts are worth making, the first included.
    pub attempts: u32,
}

impl SshFailure {
    /// With a jump host, the cause is not on the last line: that only says that the connection closed.
    pub fn read(stderr: &str) -> Self {
        let lines = || stderr.lines().map(str::trim).filter(|line| !line.is_empty());
        let line_with = |words: &str| lines().rfind(|line| line.contains(words));
        for (words, remedy) in LASTING {
            match line_with(words) {
                Some(line) if remedy.is_empty() => {
                    return Self { message: line.into(), attempts: 1 };
                }
                Some(line) => {
                    let message = format!("{}; {remedy}", line.trim_end_matches('.'));
                    return Self { message, attempts: 1 };
                }
                None => {}
            }
        }
        let (line, attempts) = match SILENT.into_iter().find_map(line_with) {
            Some(line) => (Some(line), ATTEMPTS_IF_SILENT),
            None => match DROPPED.into_iter().find_map(line_with) {
                Some(line) => (Some(line), ATTEMPTS_IF_DROPPED),
                None => (lines().next_back(), 1),
            },
        };
        Self { message: line.unwrap_or("ssh ended without an answer").into(), attempts }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_failure_that_may_pass_is_tried_again() {
        let closed = "kex_exchange_identification: Connection closed by remote host\r\n\
                      Connection closed by UNKNOWN port 65535\r\n";
        let cases = [
            ("", ATTEMPTS_IF_DROPPED, "kex_exchange_identification"),
            (
                "ssh: connect to host a port 22: Connection timed out",
                ATTEMPTS_IF_SILENT,
                "timed out",
            ),
            ("channel 0: open failed: connect failed: Connection refused", 1, "refused"),
            ("ada@gate: Permission denied (publickey).", 1, "ssh-copy-id"),
            ("Host key verification failed.", 1, "accept-new"),
        ];
        for (first_line, attempts, words) in cases {
            let failure = SshFailure::read(&format!("{first_line}\r\n{closed}"));
            assert!(failure.attempts == attempts && failure.message.contains(words), "{failure:?}");
        }
    }
}
