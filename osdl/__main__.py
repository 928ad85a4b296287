from osdl.cli.main import main

main()
