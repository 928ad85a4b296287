# A Ray cluster on machines that you reach over SSH. docs/cluster.md is the manual.
#
# Fill in the four YOUR_ values. Then, from this folder:
#   ray up cluster.yaml
#   osdl submit quick --data jester
cluster_name: osdl

provider:
  type: local
  # The head's address as the workers see it. If you reach it by another, add external_head_ip.
  head_ip: YOUR_HEAD_HOST
  # Any number of hosts, or [] for a head alone.
  worker_ips: [YOUR_WORKER_HOST]

auth:
  ssh_user: YOUR_USER
  # Ray copies this key to the head, which starts the workers with it. Make one for the purpose,
  # with no passphrase.
  ssh_private_key: ~/.ssh/YOUR_KEY

auth_mode: token

# Only what the install needs: Ray reads every file under a mount, even those that rsync leaves out.
file_mounts:
  ~/.osdl/src/osdl: osdl
  ~/.osdl/src/tune: tune
  ~/.osdl/src/scripts/node: scripts/node
  ~/.osdl/src/pyproject.toml: pyproject.toml
  ~/.osdl/src/constraints.txt: constraints.txt
  ~/.osdl/src/README.md: README.md
rsync_exclude: [__pycache__]

setup_commands:
  - bash ~/.osdl/src/scripts/node/install.sh  # add `sequence` to install PyTorch too
  - bash ~/.osdl/src/scripts/node/add-to-path.sh

head_start_ray_commands:
  - source ~/.osdl/src/scripts/node/env.sh && ray stop
  # With this provider, version 2 of the autoscaler never starts a worker.
  - >-
    source ~/.osdl/src/scripts/node/env.sh &&
    RAY_enable_autoscaler_v2=0 ray start --head --port=6379 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml $(node_options head)
  # MLflow's database: sqlite, a file on the head, or postgresql://USER@HOST/DATABASE, which takes several writers
  # at once. Keep its password in the head's ~/.pgpass.
  - source ~/.osdl/src/scripts/node/env.sh && python -m osdl.cluster.start_head --database sqlite

worker_start_ray_commands:
  - source ~/.osdl/src/scripts/node/env.sh && ray stop
  - source ~/.osdl/src/scripts/node/env.sh && ray start --address=$RAY_HEAD_IP:6379 $(node_options worker)
