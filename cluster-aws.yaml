# An autoscaling Ray cluster on AWS, with spot workers. docs/cluster.md is the manual.
# This file is checked against Ray's schema, but has never been launched.
#
# Fill in YOUR_IMAGE_ID with what this prints for your region:
#   aws ssm get-parameter --region us-west-2 --query Parameter.Value --output text \
#     --name /aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
# Then, with AWS credentials set up, from this folder:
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
    # Any change to this node_config makes `ray up` launch a new, empty head, and MLflow's data stays on the old
    # one's disk. Copy ~/.osdl off the head first: docs/cluster.md says how.
    node_config:
      InstanceType: m7a.xlarge
      # An id, because the role that Ray gives the head, which starts the workers, may not look an image up by name.
      ImageId: &ubuntu YOUR_IMAGE_ID
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 100, VolumeType: gp3}}
  # Three kinds of worker with the same CPUs, so that the cluster still grows when one kind is sold out.
  spot_worker: &worker
    min_workers: 0
    max_workers: 4
    resources: {CPU: 8}
    node_config: &spot
      InstanceType: c7a.2xlarge
      ImageId: *ubuntu
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 30, VolumeType: gp3}}
  spot_worker_m7a:
    <<: *worker
    node_config: {<<: *spot, InstanceType: m7a.2xlarge}
  spot_worker_c6a:
    <<: *worker
    node_config: {<<: *spot, InstanceType: c6a.2xlarge}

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
  - bash ~/.osdl/src/scripts/node/install.sh  # add `sequence` to install PyTorch too
  - bash ~/.osdl/src/scripts/node/add-to-path.sh

# In place of Ray's own, which would install boto3 outside the environment that already has it.
head_setup_commands: []

head_start_ray_commands:
  - source ~/.osdl/src/scripts/node/env.sh && ray stop
  - >-
    source ~/.osdl/src/scripts/node/env.sh &&
    ray start --head --port=6379 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml $(node_options head)
  # MLflow's database: sqlite, a file on the head, or postgresql://USER@HOST/DATABASE, which takes several writers
  # at once. Keep its password in the head's ~/.pgpass.
  - source ~/.osdl/src/scripts/node/env.sh && python -m osdl.cluster.start_head --database sqlite

worker_start_ray_commands:
  - source ~/.osdl/src/scripts/node/env.sh && ray stop
  - source ~/.osdl/src/scripts/node/env.sh && ray start --address=$RAY_HEAD_IP:6379 $(node_options worker)
