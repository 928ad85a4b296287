"""A PostgreSQL server for the tests."""

import os
import pwd
import subprocess
from contextlib import suppress

import psutil
from sweeps import free_port, has_ended, wait_until


class PostgreSql:
    """A real server on loopback. It refuses to run as root, and then runs as its own user."""

    def __init__(self, programs, folder):
        self.programs, self.folder, self.port = programs, folder, free_port()
        self.uri = f"postgresql://osdl@127.0.0.1:{self.port}/postgres"
        self.account = {}
        if os.getuid() == 0:
            user = pwd.getpwnam("postgres")
            os.chown(folder, user.pw_uid, user.pw_gid)
            self.account = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        self.run("initdb", "--no-sync", "--auth=trust", "--username=osdl", "--encoding=UTF8", "--locale=C")

    def run(self, program, *arguments):
        command = [self.programs / program, "-D", self.folder / "data", *arguments]
        subprocess.run(command, check=True, cwd=self.folder, stdout=subprocess.DEVNULL, **self.account)

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -k {self.folder}"
        self.run("pg_ctl", "start", "--wait", "-o", options, "-l", self.folder / "log")

    def stop(self):
        self.run("pg_ctl", "stop", "--wait", "--mode=fast")

    def kill(self):
        """End all of its processes at once, as a crash would."""
        main = psutil.Process(int((self.folder / "data" / "postmaster.pid").read_text().split()[0]))
        main.suspend()  # so that it starts no other meanwhile
        for each in (processes := [*main.children(), main]):
            with suppress(psutil.NoSuchProcess):
                each.kill()
        wait_until(lambda: all(map(has_ended, processes)))
        # Until something reaps the main process, these would tell the next one that it is still running.
        for lock in (self.folder / "data" / "postmaster.pid", *self.folder.glob(".s.PGSQL.*.lock")):
            lock.unlink()
