# An autoscaling Ray cluster on AWS, with spot workers. docs/cluster.md is the manual.
# This file is checked against Ray's schema, but has never been launched.
#
# With boto3 installed and AWS credentials set up, from this folder:
#   ray up cluster-aws.yaml
#   osdl submit paper --data jester --cluster cluster-aws.yaml
cluster_name: osdl-aws

max_workers: 4
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  # `ray down` then stops the head and keeps its disk, which holds the MLflow data.
  cache_stopped_nodes: true

# Ray makes a key pair, and a security group that admits only SSH from outside.
auth:
  ssh_user: ubuntu

auth_mode: token

head_node_type: head
available_node_types:
  head:
    # Two of its four CPUs are kept for the sweep's driver and MLflow.
    resources: {CPU: 2}
    node_config:
      InstanceType: m7a.xlarge
      ImageId: &ubuntu resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 100, VolumeType: gp3}}
  spot_worker:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 8}
    node_config:
      InstanceType: c7a.2xlarge
      ImageId: *ubuntu
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 30, VolumeType: gp3}}

# Only what the install needs: Ray reads every file under a mount, even those that rsync leaves out.
file_mounts:
  ~/.osdl/src/osdl: osdl
  ~/.osdl/src/tune: tune
  ~/.osdl/src/scripts/node: scripts/node
  ~/.osdl/src/pyproject.toml: pyproject.toml
  ~/.osdl/src/constraints.txt: constraints.txt
  ~/.osdl/src/README.md: README.md
rsync_exclude: [__pycache__]

initialization_commands:
  # A new instance holds apt's lock until it has finished booting.
  - cloud-init status --wait || true
  - sudo apt-get update -q && sudo apt-get -o DPkg::Lock::Timeout=300 install -qy python3-venv

setup_commands:
  - bash ~/.osdl/src/scripts/node/install.sh
  - bash ~/.osdl/src/scripts/node/add-to-path.sh

head_setup_commands:
  - ~/.osdl/venv/bin/python -m pip install --quiet boto3

head_start_ray_commands:
  - source ~/.osdl/src/scripts/node/env.sh && ray stop
  - >-
    source ~/.osdl/src/scripts/node/env.sh &&
    ray start --head --port=6379 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml $(node_options head)
  - source ~/.osdl/src/scripts/node/env.sh && python -m osdl.cluster.start_head

worker_start_ray_commands:
  - source ~/.osdl/src/scripts/node/env.sh && ray stop
  - source ~/.osdl/src/scripts/node/env.sh && ray start --address=$RAY_HEAD_IP:6379 $(node_options worker)
