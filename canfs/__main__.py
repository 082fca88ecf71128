from canfs.cli.main import main

main()
