//! Runs the control programs, which carry out the commands of [`gateway_common::control`].

use std::io;

use aya::programs::{SchedClassifier, TestRun, TestRunOptions};
use gateway_common::Tick;
use gateway_common::control::{
    ANSWER_OFFSET, COMMAND_OFFSET, Command, Now, OPERATION_OFFSET, Program, Status,
};
use gateway_common::endpoint::Address;
use gateway_common::settings::Features;
use zerocopy::FromBytes;

use super::Datapath;
use super::programs::name_of;

/// The offset of `ifindex` in `struct __sk_buff`.
const SKB_IFINDEX: usize = 40;

/// A command's answer, or the status that says why the kernel has none.
pub type Reply<C> = Result<<C as Command>::Answer, Status>;

impl Datapath {
    pub(super) fn run<C: Command>(&self, mut command: C) -> io::Result<Reply<C>> {
        self.run_on(0, &mut command)
    }

    /// Runs the command as if on the uplink that has `external`, so that the sockets which are bound to that are seen.
    pub(super) fn run_for<C: Command>(&self, external: Address, mut command: C) -> io::Result<Reply<C>> {
        // The interface may have gone since it was last reported.
        self.run_on(self.uplink_with(external).index, &mut command).or_else(|_| self.run_on(0, &mut command))
    }

    /// Runs a command that has no way to fail.
    pub(super) fn ask<C: Command>(&self, command: C) -> io::Result<C::Answer> {
        self.run(command)?.map_err(|status| io::Error::other(format!("the data path answered {status:?}")))
    }

    /// Runs a command that removes something. What is gone already, or is in use again, is no failure.
    pub(super) fn remove<C: Command>(&self, command: C) -> io::Result<()> {
        self.run(command).map(drop)
    }

    /// The time on the data path's clock.
    pub(super) fn now(&self) -> io::Result<Tick> {
        self.ask(Now {})
    }

    fn run_on<C: Command>(&self, interface: u32, command: &mut C) -> io::Result<Reply<C>> {
        if C::PROGRAM == Program::Firewall6 && !self.features.any(Features::FIREWALL6) {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "the IPv6 firewall is off"));
        }
        let mut context = [0; SKB_IFINDEX + 4];
        context[SKB_IFINDEX..].copy_from_slice(&interface.to_ne_bytes());
        let mut request = vec![0; COMMAND_OFFSET];
        request[OPERATION_OFFSET..][..4].copy_from_slice(&C::OPERATION.to_ne_bytes());
        request.extend_from_slice(command.as_mut_bytes());
        let mut reply = vec![0; request.len()];
        let options = TestRunOptions {
            data_in: Some(&request),
            data_out: Some(&mut reply),
            ctx_in: Some(&context),
            ..Default::default()
        };
        let result = <&SchedClassifier>::try_from(self.programs.get(name_of(C::PROGRAM)))
            .and_then(|program| program.test_run(options))
            .map_err(io::Error::other)?;
        match (Status::from_number(result.return_value), C::Answer::read_from_prefix(&reply[ANSWER_OFFSET..]))
        {
            (Status::Done, Ok((answer, _))) => Ok(Ok(answer)),
            (Status::Done | Status::BadCommand, _) => {
                Err(io::Error::other("the data path did not understand a command"))
            }
            (status, _) => Ok(Err(status)),
        }
    }
}
