"""A running mount as a process: its signals, its log, and what it tells systemd."""

import logging
from collections.abc import Callable

import trio

from canfs.cli import logs
from canfs.cli.errors import Exit, Failure, describe
from canfs.cli.mount_options import Extras
from canfs.cli.signals import run_service
from canfs.mount.attributes import Ownership
from canfs.mount.backend import BackendOptions, open_backend
from canfs.mount.session import MountOptions, Session
from canfs.notify import notify
from canfs.tasks import open_service_nursery

log = logging.getLogger(__name__)


def run_mount(
    backend: BackendOptions, extras: Extras, verbose: int, detach: Callable[[], None] | None
) -> None:
    """Mount, and return when unmounted with nothing left to deliver."""
    for_kernel = extras.for_kernel | ({"ro"} if backend.filesystem.read_only else set())
    options = MountOptions(backend.path, backend.bus, Ownership(**extras.ownership), for_kernel)
    service = _Service(backend, options, verbose, detach)
    try:
        run_service(service.run)
    except Exception as error:
        if service.detached:
            log.error("%s: %s", backend.path, describe(error)[0])
        raise


class _Service:
    def __init__(
        self,
        backend: BackendOptions,
        options: MountOptions,
        verbose: int,
        detach: Callable[[], None] | None,
    ) -> None:
        self.detached = False
        self._options = options
        self._backend = backend
        self._verbose = verbose
        self._detach = detach
        self._session: Session | None = None

    async def run(self) -> None:
        """Once mounted, cancelling this only asks the session to stop, which needs the bus."""
        whole = trio.CancelScope(shield=True)

        async def pass_on_cancellation() -> None:
            try:
                await trio.sleep_forever()
            finally:
                if self._session:
                    self._session.stop()
                else:
                    whole.cancel()

        async with open_service_nursery() as nursery:
            nursery.start_soon(pass_on_cancellation)
            with whole:
                await self._mount()

    async def _mount(self) -> None:
        async with open_backend(self._backend, describe) as backend:
            await trio.lowlevel.checkpoint_if_cancelled()
            self._session = Session(backend, self._options)
            result = await self._session.run(self._on_ready, self._on_unmounted)
        if result.problem:
            raise Failure(result.problem, Exit(result.code))

    def _on_ready(self) -> None:
        if self._detach:
            logs.to_syslog(self._verbose)
            self._detach()
            self.detached = True
        server = self._session.status()["server"] if self._session else None
        what = f"{server} on {self._options.source}" if server else self._options.source
        log.info("mounted %s at %s", what, self._options.path)
        notify("READY=1")

    def _on_unmounted(self) -> None:
        notify("STOPPING=1")
        pending = self._session.status()["pending_bytes"] if self._session else 0
        log.info(
            "unmounted %s%s", self._options.path, f"; delivering {pending} bytes" if pending else ""
        )
