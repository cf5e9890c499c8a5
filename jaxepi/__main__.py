from jaxepi.cli import main

main()
